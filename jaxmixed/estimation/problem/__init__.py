"""Arrays of observations to a well-conditioned deviance that solvers can expand to second order."""
