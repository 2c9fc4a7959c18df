"""Constraints G x = 0, imposed in the user's own unknowns."""
