"""The population's curves: the mean with bands, the covariance and its components."""

from __future__ import annotations

from jaxmixed.results.prediction import Prediction


class Curves(Prediction):
    pass
