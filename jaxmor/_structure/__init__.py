"""What is true of a model whatever its values do next, found once on the host."""
