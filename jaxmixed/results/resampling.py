"""Simulation from a fit, and the bootstrap."""

from __future__ import annotations

from jaxmixed.results.prediction import Prediction


class Resampling(Prediction):
    pass
