"""A fit as one versioned file."""

from __future__ import annotations

from jaxmixed.results.prediction import Prediction


class Saving(Prediction):
    pass
