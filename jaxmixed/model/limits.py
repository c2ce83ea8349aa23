"""The largest model that can be fitted, and so the largest that a saved file may ask for."""

# The Hessian has about m⁴ / 4 entries for m random basis functions.
MAX_SIZE = {"mean_basis": 200, "random_basis": 40, "within_basis": 40}
MAX_MEAN_COLUMNS = 500
MAX_DEGREE = 7
