"""The plots behind `Fit.plot...` and `Selection.plot`. Nothing here changes matplotlib's global settings."""
