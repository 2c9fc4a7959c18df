"""The exact route: a small model is stepped by the matrix exponential. Begin at `route`."""
