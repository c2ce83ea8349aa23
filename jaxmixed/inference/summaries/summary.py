"""What is taken of a mean curve or a difference: its values, or its mean, area or change over a span."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxmixed import checks
from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.curve import Curve
from jaxmixed.inference.curves.curves import Contrast
from jaxmixed.inference.curves.times import visits_or_positions
from jaxmixed.inference.summaries.spans import Span
from jaxmixed.model.links import IDENTITY, LINKS, Link

SUMMARIES = ("mean", "area", "change")


class Summary(NamedTuple):
    """What is taken of a curve: its values at `times`, or one weighted sum of them."""

    name: str | None
    times: np.ndarray
    weights: np.ndarray | None
    keys: dict[str, Any]
    length: float = 1.0  # what the weights of an area sum to

    @classmethod
    def of(cls, fit: Fitted, times: Any, over: Any, name: str | None, extrapolate: bool) -> Summary:
        extrapolate, axis = checks.flag("extrapolate", extrapolate), fit.description.axis
        if over is None and name is None:
            times = visits_or_positions(fit, times, extrapolate)
            return cls(None, times, None, {fit.description.columns.time: axis.decode(times)})
        if times is not None:
            raise DataError("Give times, or over= with a summary, and not both.")
        name = checks.choice("summary", "mean" if name is None else name, SUMMARIES)
        span = Span.of(fit, over, extrapolate)
        times, weights = (np.array(span), np.array([-1.0, 1.0])) if name == "change" else span.quadrature(fit)
        keys = {"start": axis.decode(span.start), "end": axis.decode(span.end)}
        return cls(
            name,
            times,
            weights / span.length if name == "mean" else weights,
            keys,
            span.length if name == "area" else 1.0,
        )

    def sums_values(self, contrast: Contrast) -> bool:
        """Whether each curve is summed in the data's units, and only then put on the interval's scale."""
        return contrast.back != IDENTITY and (
            self.name == "area" or (self.name == "mean" and contrast.view.mean)
        )

    def take(self, contrast: Contrast) -> Curve:
        """On the scale from which `contrast.back` leads to the user's; an area there is per unit of time."""
        if self.weights is None:
            return contrast.at(self.times)
        if not self.sums_values(contrast):
            return contrast.at(self.times).combined(self.weights[None] / self.length)
        own = (
            replace(contrast, rows=[row], profiles=contrast.profiles[k : k + 1], back=IDENTITY)
            for k, row in enumerate(contrast.rows)
        )
        first, *second = (_linked(self.take(each), contrast.view.link) for each in own)
        return first - second[0] if second else first

    def estimable(self, contrast: Contrast) -> np.ndarray:
        asked = replace(contrast, back=IDENTITY) if self.sums_values(contrast) else contrast
        return asked.estimable(self.times, self.weights)

    def label(self, contrast: Contrast) -> str | None:
        """The name of a mean over time that is not the area over its length."""
        if self.name != "mean" or contrast.back == IDENTITY or self.sums_values(contrast):
            return None
        link = contrast.view.link
        return "geometric mean" if link == LINKS["log"] else f"mean of {link.of('value')}, carried back"


def _linked(curve: Curve, link: Link) -> Curve:
    """A curve in the data's units, on the link's scale by the delta method."""
    estimate = link.forward(np.maximum(curve.estimate, 1e-300))
    steepness = np.maximum(link.inverse(estimate, 1), 1e-300)[:, None]
    return replace(curve.mapped(lambda array: array / steepness), estimate=estimate)


@dataclass(frozen=True)
class Scaled(Link):
    """A link whose values in the data's units are multiplied by a factor."""

    link: Link
    factor: float

    @property
    def key(self) -> str | float:
        return self.link.key

    def forward(self, values: np.ndarray) -> np.ndarray:
        return self.link.forward(values / self.factor)

    def inverse(self, eta: np.ndarray, order: int = 0) -> np.ndarray:
        return self.factor * self.link.inverse(eta, order)


def largest_difference(link: Link, derivative: int) -> float:
    """The largest difference that two values of a curve can have."""
    return 1.0 if link == LINKS["logit"] and not derivative else np.inf
