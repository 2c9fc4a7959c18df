"""Time integration of full, reduced and split models, by one of two routes.

`simulate` poses a `Problem`, in Ritz modes if it is a large model with a damping ratio. `run`
compiles the solution, checks its rounding and differentiates it. `routes` chooses how to solve:

- `exact/` steps a small model by the matrix exponential.
- `diffeq/` hands any other to diffrax, with a sparse Radau step or with the user's solver.

Both look at the input through `stepping.TimeGrid`. The exponential and Radau's method take their
step sizes from `controller`, and reverse mode goes through their steps in `blocks`.
"""
