"""A model's first-order forms, poles and transfer functions."""
