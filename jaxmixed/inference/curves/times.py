"""The times at which curves are asked for, checked against the model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxmixed import checks
from jaxmixed.data.readers.convert import as_series, to_times
from jaxmixed.data.readers.source import Source, by_position
from jaxmixed.errors import DataError, warn_user
from jaxmixed.estimation.fitted.record import Fitted

GRID_POINTS = 101


def positions_of(
    fit: Fitted, times: Any, extrapolate: bool | None = False, name: str = "times"
) -> np.ndarray:
    """The user's times on the model's axis, checked."""
    axis, cycles = fit.description.axis, fit.description.columns.cycles
    if cycles is not None:
        times = to_times(
            cycles.without_offsets(as_series(times, name)), name, Source(), by_position, axis.dayfirst
        ).values
        times = cycles.local(times, name) if isinstance(times, pd.DatetimeIndex) else times
    positions = axis.encode(times, name)
    if not np.isfinite(positions).all():
        raise DataError(f"{name} has a missing value at position {np.isfinite(positions).argmin()}.")
    check_domain(fit, positions, extrapolate, name)
    return positions


def grid_or_positions(fit: Fitted, times: Any, extrapolate: bool | None = None) -> np.ndarray:
    if times is None:
        basis = fit.model.mean.basis
        return basis.grid(GRID_POINTS) if basis.at_visits else np.linspace(basis.low, basis.high, GRID_POINTS)
    return positions_of(fit, times, extrapolate)


def visits_or_positions(fit: Fitted, times: Any, extrapolate: bool | None = None) -> np.ndarray:
    """The same, but by default only the visits if the mean has nothing of its own between them."""
    basis = fit.model.mean.basis
    return basis.breaks() if times is None and basis.at_visits else grid_or_positions(fit, times, extrapolate)


def warn_of_unknown_noise(fit: Fitted, times: np.ndarray, repeated: bool = False) -> None:
    """For measurements between the visits, or `repeated` at one, if the fit cannot tell their noise."""
    if fit.model.noise_is_in_cov and (repeated or np.any(fit.model.random(times).max(axis=1) != 1)):
        warn_user(
            "This fit knows only the variance of one measurement at each visit, and not how much of it is "
            "noise. For a measurement between the visits, or a repeated one, it is far too sure. Use smooth."
        )


def before_the_seam(fit: Fitted, times: np.ndarray) -> np.ndarray:
    """The times, with the domain's end moved so that it ends an inner curve's cycle and starts no other."""
    basis = fit.model.bases[-1]
    return (
        np.where(times == basis.high, basis.high - 1e-9 * (basis.high - basis.low), times)
        if basis.wraps
        else times
    )


def check_domain(fit: Fitted, times: np.ndarray, extrapolate: bool | None, table: str = "new") -> None:
    """`extrapolate` is None for a method that has no such option."""
    basis = fit.model.random
    if table == "history":
        warn_of_unknown_noise(fit, times)
    slack = 1e-9 * (basis.high - basis.low)
    if (extrapolate is not None and checks.flag("extrapolate", extrapolate)) or not len(times):
        return
    if not basis.periodic and (times.min() < basis.low - slack or times.max() > basis.high + slack):
        outside = (times < basis.low - slack) | (times > basis.high + slack)
        first, low, high = map(fit.description.axis.show, (times[outside][0], basis.low, basis.high))
        remedy = "Pass extrapolate=True (--extrapolate) to continue the curves there"
        raise DataError(
            f"{fit.description.columns.time!r} is outside the domain [{low}, {high}] in "
            f"{outside.sum()} of the rows of {table}, first with {first}. "
            f"{'Keep to the domain' if extrapolate is None else remedy}, or fit with a wider domain."
        )


def highest_derivative(fit: Fitted) -> float:
    """The highest derivative that the mean's basis and all the levels' have."""
    return min(basis.highest_derivative for basis in (fit.model.mean.basis, *fit.model.bases))


def check_derivative(fit: Fitted, derivative: int) -> None:
    if checks.integer("derivative", derivative, 0, 2) > highest_derivative(fit):
        raise DataError(
            f"Splines of degree {fit.model.mean.basis.degree} have no derivative {derivative}. Raise degree."
        )
