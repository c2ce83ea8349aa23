"""Coefficient tables, tests and influence."""

from __future__ import annotations

from jaxmixed.results.prediction import Prediction


class Inference(Prediction):
    pass
