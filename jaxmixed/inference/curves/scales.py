"""What is asked for of a curve whose model is on another scale than its data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import numpy as np

from jaxmixed import checks
from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.model.links import IDENTITY, LINKS, BoxCox, Link

Scale = Literal["data", "model"]
Average = Literal["median", "mean"]


class View(NamedTuple):
    link: Link  # back from the model's scale; the identity if there is no way back to go
    mean: bool  # to average over what varies, where a median would only be carried back

    @classmethod
    def of(cls, fit: Fitted, scale: str, average: str, derivative: int) -> View:
        checks.integer("derivative", derivative, 0, 2)
        checks.choice("average", average, get_args(Average))
        link = (
            fit.model.response.link if checks.choice("scale", scale, get_args(Scale)) == "data" else IDENTITY
        )
        if average == "median" or link == IDENTITY:
            return cls(link, False)
        if derivative:
            raise DataError("average='mean' cannot be combined with derivative=. Use average='median'.")
        if not has_population_mean(fit):
            raise DataError(f"Under transform={link.key} the mean is infinite. Use average='median'.")
        return cls(link, True)

    def measure(self, ratio: bool | None, **without_ratio: bool) -> tuple[Link, str]:
        """The way back from a difference of two curves, and its name. The keywords rule out a ratio."""
        natural = None if any(without_ratio.values()) else self.link.ratio
        if ratio is not None and checks.flag("ratio", ratio) and not natural:
            raise DataError(
                "ratio=True needs curves that are modelled as a logarithm or a logit, with scale='data' and "
                f"no {' or '.join(without_ratio)}."
            )
        return (LINKS["log"], natural) if natural and (ratio is None or ratio) else (IDENTITY, "difference")


def has_population_mean(fit: Fitted) -> bool:
    """Whether the population's average is finite and differs from the mean curve."""
    link = fit.model.response.link
    return link != IDENTITY and not (isinstance(link, BoxCox) and link.power < 0)


def chain_rule(link: Link, curves: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """From a curve and its first derivatives on the model's scale, the last of them on the data's.

    Also that result's gradient in each of `curves`, (rows, len(curves)).
    """
    eta, *rates = curves
    back = [link.inverse(eta, order) for order in range(len(curves) + 1)]
    if not rates:
        return back[0], back[1][:, None]
    if len(rates) == 1:
        return back[1] * rates[0], np.column_stack([back[2] * rates[0], back[1]])
    speed, acceleration = rates
    gradient = [back[3] * speed**2 + back[2] * acceleration, 2 * back[2] * speed, back[1]]
    return back[2] * speed**2 + back[1] * acceleration, np.column_stack(gradient)


def curves_at_rows(fit: Fitted) -> np.ndarray:
    """Each subject's curve at its rows, in the data's units and with the row's exposure."""
    response = fit.model.response
    return response.link.inverse(fit.individual.at_rows[0]) * response.exposure(fit.rows.size)


def values_at_rows(fit: Fitted, per_exposure: bool = False) -> np.ndarray:
    """The measurements in the units of those curves: successes as a share of their trials."""
    data, response = fit.subject_data("This"), fit.model.response
    if response.size_name != "trials" and not (per_exposure and response.size_name):
        return data.value
    return data.value / (data.size if data.size is not None else response.size or 1.0)
