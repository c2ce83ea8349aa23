"""The package's one exception and one warning."""


class DataError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class FitWarning(UserWarning):
    """The result stands, but something about it needs a look: dropped rows, no convergence, a range edge."""
