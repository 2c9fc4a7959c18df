"""From first-order balanced truncation back to a second-order model.

In any coordinates z' = A z is of second order for q = L z if [L; LA] is nonsingular. Forces and
initial velocities then move q' alone, and initial positions q alone, if L annuls the input columns:
b for the first two channels, and A b for the third. The kernel of L, spanned by U, holds the pure
velocities.
"""
