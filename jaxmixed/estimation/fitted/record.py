"""The one immutable record of a fitted model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, wraps
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxmixed.data.observations import Observations
from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.conditioning import Conditioner, with_new_curves
from jaxmixed.estimation.fitted.criteria import Criteria, score_trace
from jaxmixed.estimation.fitted.means import Means
from jaxmixed.estimation.fitted.parts import (
    DRAWN,
    GIVEN,
    Convergence,
    Description,
    Information,
    RowSummaries,
    Weighing,
    read_only,
)
from jaxmixed.estimation.fitted.population import evened_scales, format_2_scale_limits, scale_limits
from jaxmixed.estimation.fitted.weighing import rescaled, weighed
from jaxmixed.estimation.problem import units
from jaxmixed.estimation.problem.sample import sample_under
from jaxmixed.estimation.sites.problem import sample_to_fit
from jaxmixed.estimation.sites.propagation import log_densities, sites_of, stood_in
from jaxmixed.estimation.sites.sampled import SampledCorrection
from jaxmixed.estimation.solvers.approximate import restored
from jaxmixed.estimation.solvers.estimate import make_objective
from jaxmixed.estimation.solvers.solution import Solution, judge
from jaxmixed.model.basis import Basis
from jaxmixed.model.model import Model
from jaxmixed.model.params import Estimates
from jaxmixed.model.rows import Rows, Schedule, Sites
from jaxmixed.notes import Note
from jaxmixed.runtime.cluster import Cluster
from jaxmixed.runtime.threads import serial_blas

Result = TypeVar("Result")

# These criteria need another pass over the subjects, so they are computed only when asked for.
ON_REQUEST = ("gic", "caic")


@dataclass(frozen=True, eq=False, repr=False)
class Fitted:
    """Everything else about a fit is a function of this. `purpose` names the caller in a refusal."""

    model: Model
    estimates: Estimates
    criteria: Criteria
    information: Information
    description: Description
    data: Observations | None  # None once saved without subjects; this process's share in a distributed fit
    convergence: Convergence
    notes: tuple[Note, ...] = ()
    cluster: Cluster = field(default_factory=Cluster)
    saved: RowSummaries | None = None  # for a record read from a file
    weighing: Weighing | None = None  # of `data`, under a robust model
    robust: Fitted | None = None  # the fit that predicts each subject; see `fitted.population`
    sites: Sites | None = None  # of `data`, if the response is approximate; None to settle them again
    means: Means = field(default_factory=Means)
    sampled: SampledCorrection | None = None  # what `sites` miss; files of format 2 lack it

    def __getstate__(self) -> dict[str, Any]:
        state = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return state | {"cluster": Cluster(), "model": replace(self.model, custom_penalty=None)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickling and copying make arrays writable again, and this one is handed out as it is.
        convergence = replace(state["convergence"], trace=read_only(state["convergence"].trace))
        vars(self).update(state, convergence=convergence)

    @property
    def individual(self) -> Fitted:
        """The record to ask about a subject whose rows are known."""
        return self.robust or self

    def of_group(self, code: int | None) -> Fitted:
        """The fit as if all subjects had this group's variances. It has no rows, since theirs do not."""
        if code is None or self.model.spread is None:
            return self
        own, n = self.conditioner.of_group(code), len(self.model.levels)
        ranks = self.estimates.group_ranks[code * n :][:n] or self.estimates.ranks
        frames = self.model.frames_of(self.information.own_frames, code)
        return replace(
            self,
            model=own.model,
            estimates=replace(own.estimates, ranks=ranks, group_ranks=(), joint_root=None),
            information=Information(None, None, tuple(frames)),
            data=None,
            robust=None,
        )

    @property
    def domain(self) -> tuple[Any, Any]:
        low, high = self.description.axis.decode([self.model.random.low, self.model.random.high])
        return (float(low), float(high)) if isinstance(low, float) else (low, high)

    @property
    def singular(self) -> bool:
        """Some level's covariance has a lower rank than it may have."""
        ranks, levels = (
            self.estimates.group_ranks or self.estimates.ranks,
            self.model.levels * self.model.n_sets,
        )
        return any(rank < level.rank for rank, level in zip(ranks, levels, strict=True))

    @property
    def is_held(self) -> bool:
        """By the weak prior, since the likelihood has no maximum."""
        return any(note.code == "unbounded_curves" for note in self.notes)

    @property
    def is_given(self) -> bool:
        """The parameters came from `with_params`, so nothing may estimate them again."""
        return self.convergence.method in (GIVEN, DRAWN)

    @property
    def is_drawn(self) -> bool:
        """They came as draws, whose spread is all the uncertainty that there is."""
        return self.convergence.method == DRAWN

    def with_note(self, note: Note) -> Fitted:
        return replace(self, notes=(*self.notes, note))

    @property
    def notes_on_result(self) -> list[Note]:
        """Without those on the input, which were warned of as it was read."""
        on_input = () if self.data is None else self.data.notes
        return [*self.convergence.notes, *(note for note in self.notes if note not in on_input)]

    def score(self, criterion: str) -> float:
        return getattr(self if criterion in ON_REQUEST else self.criteria, criterion)

    @cached_property
    def gic(self) -> float:
        if self.model.reml:
            return float("nan")
        with serial_blas():
            return -2 * self.criteria.loglik + 2 * score_trace(self.exact_solution("gic"), self.model)

    @cached_property
    def caic(self) -> float:
        rows = self.rows_for("caic")
        self.require_all_subjects("caic")
        if self.model.noise_is_in_cov:
            return float("nan")
        estimate, variance = self.at_rows
        noise = np.broadcast_to(self.noise_variance(rows), estimate.shape)
        # The diagonal of the hat matrix is a row's prediction error variance over its noise variance.
        if rows.measured is None:
            misfit = np.log(2 * np.pi * noise) + (rows.value - estimate) ** 2 / noise
        else:
            misfit = -2 * log_densities(self.model, self.estimates, rows.measured, estimate)
        total = np.sum(misfit + 2 * variance / noise) - 2 * rows.log_jacobian
        response = self.model.response
        n_noise = response.n_family_params + self.model.n_sets * (
            response.has_noise_var and not self.model.known_variances
        )
        return float(self.cluster.sum(total)) + 2 * (n_noise + self.model.noise.dof)

    def subject_data(self, purpose: str) -> Observations:
        if self.data is None:
            raise DataError(
                f"{purpose} needs the subjects' rows, and this model was saved without them. "
                "Use the full model, or give subjects' rows to predict as history."
            )
        return self.data

    def labels(self, purpose: str, within: bool = False) -> pd.Index:
        """Of the independent subjects, or of the inner curves."""
        columns, labels = self.subject_data(purpose).level(within)
        return columns.label_index(labels)

    def require_all_subjects(self, purpose: str) -> None:
        is_share = self.subject_data(purpose).n_subjects < self.description.n_subjects
        if is_share and not self.cluster.distributed:
            raise DataError(
                f"{purpose} needs all subjects, and this fit holds one process's share. "
                "Ask for it in every process of the distributed run."
            )

    def require_not_drawn(self, purpose: str) -> None:
        if self.is_drawn:
            raise DataError(f"This fit's errors are the spread of given draws, so it takes no {purpose}.")

    def require_penalty_function(self, purpose: str) -> None:
        if self.model.has_custom_penalty and self.model.custom_penalty is None:
            raise DataError(f"{purpose} needs the penalty function, which is not saved. Fit the model again.")

    def rows_for(self, purpose: str) -> Rows:
        self.subject_data(purpose)
        return self.rows

    @cached_property
    def rows(self) -> Rows:
        """As the weighted normal model takes them: transformed, or stood in for by sites."""
        rows = self.model.rows_of(self.subject_data("This"))
        if self.weighing is not None:
            return replace(rows, trust=self.weighing.trust, scales=self.weighing.scales)
        if self.model.response.approximate:
            return stood_in(self.model, self.estimates, rows, self.settled_sites)
        return rows

    @cached_property
    def settled_sites(self) -> Sites:
        if self.sites is not None:
            return self.sites
        rows = self.model.rows_of(self.subject_data("This"))
        return sites_of(self.model, self.estimates, rows)

    def as_evidence(self, history: Observations) -> Rows:
        """The same for other subjects' measurements."""
        rows = self.model.rows_of(history)
        return weighed(self.conditioner, stood_in(self.model, self.estimates, rows))

    @property
    def weighted_model(self) -> Model:
        """The one for `rows`."""
        of_groups = np.array([group.noise_var for group in self.estimates.groups])
        return self.model.weighted(
            of_groups if len(of_groups) else self.estimates.noise_var, self.description.n_obs
        )

    @cached_property
    def evidence(self) -> Rows:
        """The rows with the scales that the final estimates give them, as they would have as history."""
        rows = rescaled(self.conditioner, self.rows)
        return rows if rows.owners is None else with_new_curves(rows)

    @cached_property
    def conditioner(self) -> Conditioner:
        return Conditioner(self.model, self.estimates)

    @cached_property
    def scale_limits(self) -> tuple[float, float] | None:
        """The `population.scale_limits` of the fit's own curves, unless an old file holds none of them."""
        if self.saved is not None and self.saved.scale_limits is not None:
            return self.saved.scale_limits
        if self.robust is None or self.robust.weighing is None:
            return None
        return self._limits_of(self.robust.weighing.scales)

    def _limits_of(self, scales: np.ndarray) -> tuple[float, float]:
        return scale_limits(scales, self.cluster) if self.means.empirical else format_2_scale_limits(scales)

    def evened(self, rows: Rows) -> Rows:
        """Rows that `individual` has weighed, with the scales that the population's fit would give them."""
        if self.robust is None or rows.scales is None:
            return rows
        if self.data is not None and rows is self.robust.rows:
            return self.rows
        limits = self.scale_limits or self._limits_of(rows.scales)
        return replace(rows, scales=evened_scales(rows.scales, limits))

    @cached_property
    def effects(self) -> np.ndarray:
        return self.deviations(self.individual.rows)

    @cached_property
    def within_effects(self) -> np.ndarray:
        return self.inner_deviations(self.individual.rows)

    def deviations(self, rows: Rows) -> np.ndarray:
        """The γ_i of weighed rows. A robust fit's are moved from its own centre to this fit's mean.

        With two levels a subject's curve is its inner curves' mean, so it comes from the population's fit.
        """
        if self.model.within is not None:
            return self.conditioner.effects(self.evened(rows))[0]
        return self.individual.conditioner.effects(rows)[0] + self._from_robust_mean(rows)

    def inner_deviations(self, rows: Rows) -> np.ndarray:
        """The δ_ij, likewise."""
        outer, inner = self.individual.conditioner.effects(rows)
        if self.robust is None:
            return inner
        nodes, projection = _projection(self.model.bases[1])
        apart = (outer - self.deviations(rows)) @ (projection @ self.model.random(nodes)).T
        return inner + apart[rows.owners] + self._from_robust_mean(rows)

    def _from_robust_mean(self, rows: Rows) -> np.ndarray | float:
        """In the basis of the lowest level."""
        if self.robust is None:
            return 0.0
        (nodes, projection), model = _projection(self.model.bases[-1]), self.model
        apart = self.robust.estimates.mean_coef - self.estimates.mean_coef
        if rows.covariates is None:
            return projection @ model.mean(nodes, None) @ apart
        # The design is linear in the covariates, so the move at zero and at each unit gives all.
        corners = np.eye(rows.covariates.shape[1] + 1)[:, 1:]
        moves = np.array(
            [projection @ model.mean(nodes, np.tile(x, (len(nodes), 1))) @ apart for x in corners]
        )
        own = np.column_stack([np.bincount(rows.subject, column) for column in rows.covariates.T])
        return moves[0] + own / rows.index.sizes[:, None] @ (moves[1:] - moves[0])

    @cached_property
    def at_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The curves' estimates and error variances at the kept rows."""
        return self.conditioner.curves(self.rows, self.rows)

    def noise_variance(self, rows: Schedule) -> np.ndarray | float:
        return self.conditioner.noise_variance(rows) * rows.row_scales

    def in_input_order(self, values: np.ndarray) -> np.ndarray:
        data = self.subject_data("This")
        if data.kept is None:
            return read_only(values)
        spread = np.full((data.n_obs + data.n_dropped, *values.shape[1:]), np.nan)
        spread[data.kept] = values
        return read_only(spread)

    def solution(self, purpose: str) -> Solution:
        """The solver's view of the weighted model. It is rebuilt on demand, being far larger than the fit."""
        self.require_all_subjects(purpose)
        self.require_penalty_function(purpose)
        model = self.weighted_model
        objective = make_objective(sample_under(model, self.rows, self.cluster), model)
        point = units.from_user(objective.problem, self.estimates)
        return judge(objective, point, self.convergence.method, ())

    def exact_solution(self, purpose: str) -> Solution:
        """The same, but of the likelihood itself where sites stand in for the rows."""
        if (rows := self.rows_for(purpose).measured) is None:
            return self.solution(purpose)
        objective = make_objective(sample_to_fit(self.model, rows, self.cluster), self.model)
        return restored(objective, units.from_user(objective.problem, self.estimates), self.is_held)

    @cached_property
    def memo(self) -> dict[Callable, Any]:
        """For `remembered`."""
        return {}


def _projection(basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """Nodes, and the matrix from a curve's values there to the nearest curve's coefficients."""
    nodes, weights = basis.quadrature()
    return nodes, np.linalg.pinv(np.sqrt(weights)[:, None] * basis(nodes)) * np.sqrt(weights)


def remembered(function: Callable[[Fitted], Result]) -> Callable[[Fitted], Result]:
    """Computes a function of a record once, and keeps the result as long as the record lives."""

    @wraps(function)
    def once(fit: Fitted) -> Result:
        if function not in fit.memo:
            fit.memo[function] = function(fit)
        return fit.memo[function]

    return once
