"""The user's data and the options that all entry points share, validated and ready to fit."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmixed import checks
from jaxmixed.basis import BASES, Basis, smallest_size
from jaxmixed.data.observations import Observations
from jaxmixed.data.prepare import as_frame, observe
from jaxmixed.design import MeanDesign
from jaxmixed.errors import DataError, FitWarning
from jaxmixed.model import Model
from jaxmixed.problem.batches import Rows
from jaxmixed.problem.cluster import Cluster
from jaxmixed.problem.sample import Sample, standardize
from jaxmixed.results.base import covariate_frame, rows_of
from jaxmixed.results.fit import Fit, make_fit
from jaxmixed.solvers.setup import sample_for
from jaxmixed.solvers.solution import Solution

if TYPE_CHECKING:
    from jaxmixed.data.covariates import Encoding

# The Hessian has about m⁴ / 4 entries for m random basis functions.
LIMITS = {"mean_basis": 200, "random_basis": 40}
MAX_MEAN_COLUMNS = 500
MAX_DEGREE = 7


@dataclass(frozen=True, eq=False)
class Study:
    data: Observations
    encoding: Encoding | None
    cluster: Cluster
    domain: tuple[float, float]
    kind: str
    degree: int
    n_dropped: int  # in all processes

    @cached_property
    def rows(self) -> Rows:
        return rows_of(self.data, self.encoding)

    @cached_property
    def sample(self) -> Sample:
        return standardize(self.rows, self.cluster, f"column {self.data.columns.value!r}")

    @property
    def smallest(self) -> int:
        return smallest_size(self.kind, self.degree)

    def size(self, name: str, value: Any) -> int:
        """`name` is "mean_basis" or "random_basis"."""
        return checks.integer(name, value, self.smallest, LIMITS[name])

    def basis(self, size: int) -> Basis:
        return BASES[self.kind](size, *self.domain, self.degree)

    def design(self, size: int) -> MeanDesign:
        design = MeanDesign(self.basis(size), self.encoding)
        if design.size > MAX_MEAN_COLUMNS:
            raise DataError(
                f"The mean model would have {design.size:,} columns; the limit is {MAX_MEAN_COLUMNS}. "
                "Use a smaller mean_basis or fewer varying effects."
            )
        return design

    def sample_for(self, model: Model) -> Sample:
        return self.sample if model.noise_shape is None else sample_for(model, self.rows, self.cluster)

    def make_fit(
        self, solution: Solution, model: Model, unidentified: int, residual_var: float | None = None
    ) -> Fit:
        return make_fit(
            solution,
            model,
            self.data,
            unidentified=unidentified,
            residual_var=residual_var,
            n_dropped=self.n_dropped,
        )


def open_study(
    data: Any,
    *,
    covariates: Any,
    varying: Any,
    devices: Sequence[Any] | None,
    domain: Any,
    basis: str = "bspline",
    degree: int = 3,
    **roles: Any,
) -> Study:
    """`roles` are the arguments of `observe`: the columns, and how to read time."""
    checks.choice("basis", basis, BASES)
    checks.integer("degree", degree, 0, MAX_DEGREE)
    checks.flag("since_first", roles["since_first"])
    cluster, encoding = Cluster.of(devices), None
    if covariates is None and varying is None:
        observations = observe(data, **roles, check=not cluster.distributed)
    else:
        from jaxmixed.data.covariates import Encoding, formula_columns

        frame = as_frame(data, text_columns=(roles["subject"] or "subject",), dayfirst=roles["dayfirst"])
        used = formula_columns(covariates, varying, list(frame.columns))
        observations = observe(frame, **roles, covariates=used, check=not cluster.distributed)
        if used:
            encoding = Encoding.learn(covariates, varying, covariate_frame(observations))
    ends = cluster.gather([observations.time.min(), observations.time.max()])
    limits = _domain(observations, domain, float(ends[:, 0].min()), float(ends[:, 1].max()))
    return Study(
        observations, encoding, cluster, limits, basis, int(degree), int(cluster.sum(observations.n_dropped))
    )


def _domain(data: Observations, domain: Any, first: float, last: float) -> tuple[float, float]:
    name = data.columns.time
    if domain is None:
        if not 1e-100 < last - first < 1e100:
            raise DataError(
                f"Column {name!r} spans {last - first:g}, which is too extreme. Change its units."
            )
        return first, last
    ends = data.axis.encode(domain, "domain")
    if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] >= ends[1]:
        raise DataError(f"domain must be two times, the earlier first; got {domain!r}.")
    slack = 1e-9 * (ends[1] - ends[0])
    if first < ends[0] - slack or last > ends[1] + slack:
        low, high = data.axis.decode([first, last])
        raise DataError(
            f"Column {name!r} runs from {low} to {high}, beyond domain={domain!r}. Widen the domain, or "
            "remove the rows outside it."
        )
    return float(ends[0]), float(ends[1])


def warn(messages: Iterable[str]) -> None:
    """One warning each, attributed to the caller of the entry point."""
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=3)


def convergence_warnings(fit: Fit) -> list[str]:
    return [] if fit.converged else [fit.convergence.message]
