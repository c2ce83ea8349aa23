"""The data and the options that all entry points share, validated and ready to fit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jaxmixed.data.observations import Observations
from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.making import make_record
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.estimation.problem.sample import Sample
from jaxmixed.estimation.sites.problem import first_sample
from jaxmixed.estimation.solvers.solution import Solution
from jaxmixed.model.basis import BASES, Basis, PeriodicFourierBasis, Polynomials
from jaxmixed.model.clock import Clock
from jaxmixed.model.covariance import Covariance, Unstructured
from jaxmixed.model.design import MeanDesign
from jaxmixed.model.knot_splines import ClampedSplines, CycleSplines, PeriodicSplines
from jaxmixed.model.limits import MAX_MEAN_COLUMNS, MAX_SIZE
from jaxmixed.model.model import Model
from jaxmixed.model.noise import CONSTANT_NOISE
from jaxmixed.model.params import FactoredParams
from jaxmixed.model.response import NORMAL, Response
from jaxmixed.model.rows import Rows, rows_of
from jaxmixed.runtime.cluster import Cluster
from jaxmixed.selection.clocks import candidate_clocks, rank_clock

if TYPE_CHECKING:
    import pandas as pd

    from jaxmixed.data.formula.encoding import Encoding
    from jaxmixed.model.spread import Spread


@dataclass(frozen=True, eq=False)
class Study:
    data: Observations
    encoding: Encoding | None
    cluster: Cluster
    time_range: tuple[float, float]  # of the rows of all processes; the domain may be wider
    domain: tuple[float, float]
    kind: str
    degree: int
    n_dropped: int  # in all processes
    knots: str | tuple[float, ...] = "equal"  # "equal", "visits", "auto", or the interior knots
    period: float | None = None  # if there is one, the domain is one cycle; `data` keeps its own times
    table: pd.DataFrame | None = None  # the input with all its columns, unless it was arrays
    response: Response = NORMAL
    spread: Spread | None = None  # the groups that are to have variances of their own

    @cached_property
    def rows(self) -> Rows:
        return rows_of(self.data, self.encoding, self.response, self.spread)

    @cached_property
    def sample(self) -> Sample:
        name = f"column {self.data.columns.value!r}"
        return first_sample(self.response, self.rows, CONSTANT_NOISE, self.cluster, name)

    @cached_property
    def clock(self) -> Clock:
        """The one for a model without a prior, which cannot support knots inside a long gap."""
        return rank_clock(self) if self.knots in ("visits", "auto") else candidate_clocks(self)[0]

    @property
    def size_without_knots(self) -> int:
        """The size of a basis with no interior knots. Fewer B-splines than that are polynomials."""
        return 1 if self.period else BASES[self.kind].smallest_size(self.degree)

    @property
    def size_of_knots(self) -> int | None:
        """The number of basis functions on the given knots, if knots were given."""
        return None if isinstance(self.knots, str) else self.size_without_knots + len(self.knots)

    def largest(self, name: str) -> int:
        return min(MAX_SIZE[name], self.size_of_knots or MAX_SIZE[name])

    def basis(self, size: int, clock: Clock | None = None) -> Basis:
        """Knots are evenly spaced on `clock`, by default the study's own."""
        if size < self.size_without_knots:
            return Polynomials(size, *self.domain, size - 1)
        clock = clock or self.clock
        if self.period and self.kind == "fourier":
            return PeriodicFourierBasis(size, *self.domain, self.degree)
        if self.period:
            return PeriodicSplines.on_clock(size, clock, self.degree)
        if clock.is_linear:
            return BASES[self.kind](size, *self.domain, self.degree)
        return ClampedSplines.on_clock(size, clock, self.degree)

    def inner_basis(self, size: int, clock: Clock | None = None) -> Basis:
        """The innermost level's basis: with two levels, that of the curves within a subject."""
        if self._has_single_cycles and size > self.degree:
            return CycleSplines.on_clock(size, clock or self.clock, self.degree)
        return self.basis(size, clock)

    @cached_property
    def _has_single_cycles(self) -> bool:
        if not (self.period and self.kind == "bspline" and self.data.columns.nested):
            return False
        cycle = np.floor((self.data.time - self.domain[0]) / (self.domain[1] - self.domain[0]))
        of_curve = np.empty(self.data.n_subjects)
        of_curve[self.data.subject] = cycle
        return not self.cluster.sum(np.sum(of_curve[self.data.subject] != cycle))

    def design(self, size: int, clock: Clock | None = None) -> MeanDesign:
        design = MeanDesign(self.basis(size, clock), self.encoding)
        if design.size > MAX_MEAN_COLUMNS:
            raise DataError(
                f"The mean model would have {design.size:,} columns; the limit is {MAX_MEAN_COLUMNS}. "
                "Use a smaller mean_basis or fewer varying effects."
            )
        return design

    @property
    def covariance(self) -> Covariance:
        """The one for a level that is neither restricted nor known."""
        return Unstructured()

    def start(self, model: Model, given: FactoredParams | None) -> FactoredParams | None:
        """Where a fit of the model starts; None leaves that to the solver."""
        return given

    def make_record(
        self, solution: Solution, model: Model, unidentified: int, residual_var: float | None = None
    ) -> Fitted:
        return make_record(
            solution,
            model,
            self.data,
            unidentified=unidentified,
            residual_var=residual_var,
            n_dropped=self.n_dropped,
        )
