"""The methods of `Fit` that open it to the user's own JAX code, and lead back from there."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxmixed import checks
from jaxmixed.api.fit_answers import on_own_devices
from jaxmixed.api.parameters import checked_draws, traced_point
from jaxmixed.data.prepare import prediction_rows
from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.compressing import to_core
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.request import first_visits
from jaxmixed.inference.curves.times import positions_of
from jaxmixed.model.design import encode_covariates


class Design(NamedTuple):
    """The model's matrices at some rows: a curve is mean @ β + random @ γ, plus within @ δ."""

    mean: np.ndarray
    random: np.ndarray
    within: np.ndarray | None  # None for a fit of one level


@on_own_devices
class Views:
    _record: Fitted

    def __init__(self, record: Fitted) -> None:
        object.__setattr__(self, "_record", record)

    def to_core(self) -> tuple[Any, Any]:
        """The parameters and the data as `jaxmixed.core` takes them, in the fit's bases, on its own scale.

        They are `Params` and `Compressed`, or with `within`, `NestedParams` and `Nested`. After `fit` with
        `spread_by`, the covariances and σ² have a leading axis of groups, and the data are a tuple.

        Under a family or censoring the data are the rows' Gaussian sites, whose log-likelihood is the fit's
        at its estimates only. `objective()` is right at other parameters too.
        """
        return to_core(self._record)

    def design(self, rows: Any = None) -> Design:
        """The matrices `mean`, `random` and `within` that multiply β, γ and δ, in the fit's own bases.

        Args:
            rows: A table with the fit's time column and its covariates. Beyond the domain the bases continue
                their end pieces. By default the fit's own rows, in the input's order, with NaN for a dropped
                one.
        """
        fit, model = self._record, self._record.model
        if rows is None:
            own = fit.rows_for("design() without rows")
            time, covariates = own.time, own.covariates
        else:
            used = () if model.mean.encoding is None else tuple(model.mean.encoding.columns)
            columns = replace(fit.description.columns, covariates=used, weights=None, size=None)
            read = prediction_rows(rows, columns, fit.description.axis, first_visit=first_visits(fit.data))
            time, covariates = read.time, encode_covariates(model.mean.encoding, read.covariates)
        matrices = [model.mean(time, covariates), *(basis(time) for basis in model.bases)]
        mean, random, *inner = matrices if rows is not None else map(fit.in_input_order, matrices)
        return Design(mean, random, inner[0] if inner else None)

    def basis(self, which: Literal["mean", "random", "within"] = "mean") -> Callable[[Any], jax.Array]:
        """A JAX function from times of shape (...) to the values of one of the fit's bases, (..., size).

        The mean's basis serves the mean curve and each `varying` effect; `design` adds the covariates.
        Numbers count as in `mean_curve`: for dates, in the fit's time unit from its origin.
        """
        fit = self._record
        bases = dict(
            zip(("mean", "random", "within"), (fit.model.mean.basis, *fit.model.bases), strict=False)
        )
        if checks.choice("which", which, ("mean", "random", "within")) not in bases:
            raise DataError("This fit has one level, so it has no 'within' basis. Fit it with within=.")
        table = bases[which].table(bases[which].size)

        def values(times: Any) -> jax.Array:
            if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves([times])):
                shape, flat = np.shape(times), np.ravel(times) if np.ndim(times) != 1 else times
                numbers = np.asarray(flat).dtype.kind in "iuf"
                times = np.reshape(np.asarray(flat) if numbers else positions_of(fit, flat, True), shape)
            times = jnp.asarray(times, dtype=float)
            if not times.size:
                return jnp.zeros((*times.shape, bases[which].size))
            return jnp.moveaxis(table(times), 0, -1)

        return values

    def objective(self) -> Callable[..., jax.Array]:
        """The JAX function that the fit maximized: its log-likelihood, with any REML term, prior or penalty.

        It takes parameters like those of `to_core()`, inside `jax.enable_x64(True)`, and at the estimates it
        is `convergence.trace[-1]`. Under a family it ignores `noise_var`, and a second argument like
        `family_params` replaces the family's own parameters.
        """
        from jaxmixed.estimation.fitted.objective import objective_of

        fit, of_point = self._record, objective_of(self._record)

        def objective(params: Any, family_params: Mapping[str, Any] | None = None) -> jax.Array:
            return of_point(traced_point(fit, params, family_params))

        return objective

    def with_params(self, params: Any, family_params: Mapping[str, Any] | None = None) -> Self:
        """A fit of the same model and rows at other parameters, which its curves, plots and criteria follow.

        Args:
            params: Like those of `to_core()`. Any field may have leading axes of draws, as from a sampler.
                The fit is then at their mean, and its intervals carry their spread.
            family_params: Like `family_params`, perhaps with the same axes. By default the fit's own.
        """
        from jaxmixed.inference.curves.given_params import with_params

        return type(self)(with_params(self._record, checked_draws(self._record, params, family_params)))
