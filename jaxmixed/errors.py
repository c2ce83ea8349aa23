"""The package's one exception and one warning."""

import inspect
import warnings


class DataError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class FitWarning(UserWarning):
    """The result stands, but something about it needs a look: dropped rows, no convergence, a range edge."""


def warn_user(message: str) -> None:
    """A FitWarning, attributed to the first caller outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)
