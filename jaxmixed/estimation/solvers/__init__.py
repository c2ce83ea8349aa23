"""EM, Newton and optax. Each takes an objective and returns parameters with a convergence record."""
