"""A fit's plots and its display in a notebook."""

from __future__ import annotations

from jaxmixed.results.prediction import Prediction


class Display(Prediction):
    pass


class SelectionDisplay:
    pass
