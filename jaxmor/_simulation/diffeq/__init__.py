"""The diffrax route: Radau's method with sparse solves, or the user's solver. Begin at `route`."""
