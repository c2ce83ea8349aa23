"""The bootstrap of a statistic of any shape, which it holds as a flat vector."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxmixed import checks
from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.replicates import MAX_REPLICATES, Replicates, require_refittable
from jaxmixed.inference.curves.simulation import generator


@dataclass(frozen=True, eq=False)
class StatisticForm:
    """The form of a statistic: a number, an array, or numbers with names."""

    shape: tuple[int, ...]
    names: pd.Index | None

    @classmethod
    def of(cls, value: Any) -> StatisticForm:
        value = _named(value)
        return cls(_numbers(value).shape, value.index.copy() if isinstance(value, pd.Series) else None)

    def flatten(self, value: Any) -> np.ndarray:
        """Named numbers are matched by name; one that is absent is NaN."""
        value, names = _named(value), self.names
        if names is not None and isinstance(value, pd.Series) and not value.index.equals(names):
            value = value.reindex(names)
        if (numbers := _numbers(value)).shape != self.shape:
            raise DataError(f"The statistic has shape {numbers.shape}, but {self.shape} for the fit itself.")
        return numbers.ravel()

    def restore(self, flat: np.ndarray) -> Any:
        if self.names is not None:
            return pd.Series(flat, self.names.copy(), copy=True)
        return flat.reshape(self.shape).copy() if self.shape else float(flat[0])


def _named(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return value.stack(list(range(value.columns.nlevels)), future_stack=True)
    return pd.Series(dict(value), dtype=object) if isinstance(value, Mapping) else value


def _numbers(value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
        # NumPy would turn None into NaN, and dates into counts of an unstated unit.
        if value is not None and array.size and array.dtype.kind in "biufO":
            return array.astype(np.float64)
    except (TypeError, ValueError):
        pass
    raise DataError(
        "The statistic must return a number, or an array, Series, DataFrame or dict of single numbers; "
        f"got {repr(value)[:80]}."
    )


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """`estimate`, `se` and the two ends of `interval` have the statistic's form; a dict becomes a Series."""

    kind: str
    level: float
    n_failed: int  # replicates whose refit or statistic failed, wholly or in part; NaN in `samples`
    n_not_converged: int  # these are in `samples`
    _form: StatisticForm
    _estimate: np.ndarray
    _samples: np.ndarray

    @property
    def estimate(self) -> Any:
        """The statistic of the fit itself."""
        return self._form.restore(self._estimate)

    @property
    def samples(self) -> np.ndarray | pd.DataFrame:
        """A row a replicate."""
        if self._form.names is not None:
            return pd.DataFrame(self._samples, columns=self._form.names.copy(), copy=True)
        return self._samples.reshape(len(self._samples), *self._form.shape).copy()

    @property
    def se(self) -> Any:
        return self._form.restore(self.table["se"].to_numpy())

    @property
    def interval(self) -> tuple[Any, Any]:
        """The percentile interval, as (lower, upper)."""
        table = self.table
        return self._form.restore(table["lower"].to_numpy()), self._form.restore(table["upper"].to_numpy())

    @property
    def table(self) -> pd.DataFrame:
        """A row for each number in the statistic: `estimate`, `se`, `lower` and `upper`."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # an entry may be NaN throughout
            se = np.nanstd(self._samples, axis=0, ddof=1)
            lower, upper = np.nanquantile(self._samples, [(1 - self.level) / 2, (1 + self.level) / 2], axis=0)
        columns = {"estimate": self._estimate, "se": se, "lower": lower, "upper": upper}
        names = self._form.names
        return pd.DataFrame(columns, None if names is None else names.copy(), copy=True)

    def __repr__(self) -> str:
        return (
            f"{self.kind.capitalize()} bootstrap with {100 * self.level:g}% intervals: {len(self._samples)} "
            f"replicates, {self.n_failed} failed, {self.n_not_converged} not converged\n{self.table}"
        )


def bootstrap(
    fit: Fitted,
    wrap: Callable[[Fitted], Any],
    statistic: Callable[[Any], Any],
    n: int,
    kind: Literal["parametric", "subject"],
    seed: Any,
    level: float,
    progress: bool | None,
) -> Bootstrap:
    """The bootstrap of `statistic`, which takes what `wrap` makes of a record."""
    if not callable(statistic):
        raise DataError("statistic must be a function of a fit, such as lambda fit: fit.noise_var.")
    n, level = checks.integer("n", n, 2, MAX_REPLICATES), checks.level(level)
    by_subject = checks.choice("kind", kind, ("parametric", "subject")) == "subject"
    show = None if progress is None else checks.flag("progress", progress)
    require_refittable(fit, "bootstrap")
    replicates = Replicates(fit, n, generator(seed), by_subject, show)
    form = StatisticForm.of(value := statistic(wrap(fit)))
    estimate = form.flatten(value)
    if not (defined := np.isfinite(estimate)).any():
        raise DataError("The statistic is not finite for the fit itself. Check what it returns.")
    samples = np.full((n, len(estimate)), np.nan)
    for number, replicate, _ in replicates:
        try:
            sample = form.flatten(statistic(wrap(replicate)))
        except Exception as error:  # it worked on the fit, so this replicate is the cause
            replicates.fail(f"{type(error).__name__}: {error}")
            continue
        samples[number] = np.where(np.isfinite(sample), sample, np.nan)
        if not np.isfinite(sample[defined]).all():
            replicates.fail("the statistic is not finite")
    replicates.report(fewest=2)
    return Bootstrap(kind, level, replicates.n_failed, replicates.n_not_converged, form, estimate, samples)
