"""basis="visits": a free mean at each distinct time and an unstructured covariance (MMRM)."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from jaxmixed.core.linalg import redundant_columns
from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.estimation.problem.spaces import Unsupported, design_triangle
from jaxmixed.estimation.solvers.estimate import penalized_space
from jaxmixed.estimation.solvers.solution import Solution
from jaxmixed.model.basis import Basis, VisitBasis
from jaxmixed.model.clock import Clock
from jaxmixed.model.covariance import Covariance, Marginal, Unstructured
from jaxmixed.model.design import MeanDesign
from jaxmixed.model.limits import MAX_MEAN_COLUMNS, MAX_SIZE
from jaxmixed.model.model import Model
from jaxmixed.model.params import FactoredParams
from jaxmixed.model.rows import ROWS_PER_BATCH
from jaxmixed.notes import Note
from jaxmixed.selection.study import Study

MOST_VISITS = MAX_SIZE["random_basis"]
SAME_TIME = 1e-9  # of the domain: times that differ by less differ by rounding
# A σ² that is part of Γ stays at this share of the least eigenvalue of their sum, since the algebra divides
# by it. The second share, of the largest eigenvalue, keeps that division accurate.
NOMINAL_NOISE = 1e-6, 1e-10
FEW_REPLICATES = 0.1  # of the rows
LEAST_START = 0.01  # the least eigenvalue of the correlations that a fit starts from
_ONLY_THE_SUM = Note(
    "remark",
    "Without replicates only the sum of Γ and the noise is estimated, and Γ stands for it. So a subject's "
    "curve joins its measurements, and says nothing of their noise or of the times between visits.",
)


@dataclass(frozen=True, eq=False)
class VisitStudy(Study):
    """A study whose bases have one function for each distinct time."""

    @classmethod
    def of(cls, study: Study) -> VisitStudy:
        own = {entry.name: getattr(study, entry.name) for entry in fields(study)}
        return replace(cls(**own), degree=1, knots=tuple(_distinct_times(study)[1:-1].tolist()))

    @property
    def size_without_knots(self) -> int:
        return 2

    @cached_property
    def _basis(self) -> VisitBasis:
        assert not isinstance(self.knots, str)
        return VisitBasis.with_knots(self.knots, *self.domain, degree=1)

    def basis(self, size: int, clock: Clock | None = None) -> Basis:
        return self._basis

    def design(self, size: int, clock: Clock | None = None) -> MeanDesign:
        return self._design

    @cached_property
    def _design(self) -> MeanDesign:
        design = MeanDesign(self._basis, self.encoding)
        if design.size > MAX_MEAN_COLUMNS:
            raise DataError(
                f"The mean model would have {design.size:,} columns; the limit is {MAX_MEAN_COLUMNS}. "
                "Move some effects from varying to covariates."
            )
        if self.encoding is None:
            return design
        aliases = redundant_columns(design_triangle(self.sample, design, with_value=False))
        return replace(design, aliases=tuple((j, tuple(null.tolist())) for j, null in aliases.items()))

    @cached_property
    def _visit(self) -> np.ndarray:
        """Each row's visit."""
        return np.rint(np.interp(self.rows.time, self._basis.breaks(), range(self._basis.size))).astype(
            np.intp
        )

    @cached_property
    def _replicates(self) -> tuple[int, int]:
        """How many rows repeat a subject's visit, and how many of those do not just copy its value."""
        cells = self.rows.subject * self._basis.size + self._visit
        _, first, cell = np.unique(cells, return_index=True, return_inverse=True)
        counts = len(cells) - len(first), np.sum(self.data.value != self.data.value[first][cell])
        repeats, differing = self.cluster.sum(np.array(counts))
        return int(repeats), int(differing)

    @property
    def covariance(self) -> Covariance:
        return Marginal() if self.response.has_noise_var and not self._replicates[0] else Unstructured()

    def start(self, model: Model, given: FactoredParams | None) -> FactoredParams | None:
        """Where to start. If Γ includes the noise, this also fixes the nominal σ²."""
        repeats, differing = self._replicates
        if repeats and not differing and self.response.has_noise_var and not model.known_variances:
            raise Unsupported(
                f"{repeats:,} of the rows only copy another's subject, visit and value. Drop them"
            )
        if not model.noise_is_in_cov:
            return given
        if given is None:
            cov = self._residual_cov(model.mean)
        else:
            cov = given.covariances[0] + given.noise_var * np.eye(self._basis.size)
        variances = np.linalg.eigvalsh(cov)
        noise_var = max(NOMINAL_NOISE[0] * variances[0], NOMINAL_NOISE[1] * variances[-1])
        return FactoredParams(
            None if given is None else given.mean_coef, (np.linalg.cholesky(cov),), noise_var
        )

    def _residual_cov(self, design: MeanDesign) -> np.ndarray:
        """The covariance of the least-squares residuals over all pairs of visits, made positive definite."""
        sample, rows = self.sample, self.sample.rows
        coef = penalized_space(sample, design, None)[0].centre
        residuals, seen = np.zeros((2, rows.n_subjects, self._basis.size))
        for at in (slice(k, k + ROWS_PER_BATCH) for k in range(0, len(rows.time), ROWS_PER_BATCH)):
            fitted = design(rows.time[at], None if rows.covariates is None else rows.covariates[at]) @ coef
            cells = rows.subject[at], self._visit[at]
            residuals[cells], seen[cells] = rows.value[at] - fitted, 1
        products, counts = self.cluster.sum(np.array([residuals.T @ residuals, seen.T @ seen]))
        cov = products / np.maximum(counts, 1)
        sd = np.sqrt(cov.diagonal())
        if sd.min() < 1e-7 * sd.max():
            raise self._no_variance(int(sd.argmin()))
        values, axes = np.linalg.eigh(cov / np.outer(sd, sd))
        if values[0] < LEAST_START and counts.min() < counts.max():
            values = np.maximum(values, max(LEAST_START, -values[0]))
        return (axes * np.maximum(values, 1e-6)) @ axes.T * np.outer(sd, sd) * sample.scale**2

    def _named(self, visit: int) -> str:
        return f"{self.data.columns.time} {self.data.axis.show(self._basis.breaks()[visit])}"

    def _no_variance(self, visit: int) -> Unsupported:
        return Unsupported(
            f"the mean passes through every value at {self._named(visit)}, which leaves no variance there. "
            "That happens at a visit of too few subjects, at the baseline of changes from baseline, and at a "
            "baseline that is also a covariate. Leave those rows out"
        )

    def make_record(
        self, solution: Solution, model: Model, unidentified: int, residual_var: float | None = None
    ) -> Fitted:
        self._refuse_degenerate(solution, model)
        record = super().make_record(solution, model, unidentified, residual_var)
        notes = [*self._on_aliases, *([_ONLY_THE_SUM] if model.noise_is_in_cov else self._on_replicates)]
        return replace(record, notes=(*record.notes, *notes))

    def _refuse_degenerate(self, solution: Solution, model: Model) -> None:
        """Where some blend of the visits can have no variance, the likelihood has no maximum."""
        if model.noise_is_in_cov and any(level.local_spread[-1] < 0.1 for level in solution.point.levels):
            counts = self.cluster.sum(np.bincount(self._visit, minlength=self._basis.size))
            raise Unsupported(
                f"the values at some visits follow exactly from those at others, so the likelihood of an "
                f"unstructured covariance of {self._basis.size} visits has no maximum. The fewest rows are "
                f"the {counts.min():,} at {self._named(int(counts.argmin()))}. Leave out or merge sparse "
                "visits, or use smooth, which needs fewer subjects. If the spread differs vastly among the "
                "visits, use a transform"
            )

    @property
    def _on_replicates(self) -> list[Note]:
        """A few are more often a fault in the table than a design."""
        text = (
            f"{self._replicates[0]:,} of the rows repeat a subject's visit, so a noise variance is estimated "
            "from them. For the usual MMRM, keep one row for each subject and visit."
        )
        return [Note("doubtful_reading", text)] * (
            0 < self._replicates[0] < FEW_REPLICATES * self.sample.n_obs
        )

    @property
    def _on_aliases(self) -> list[Note]:
        """On the visits at which some effect has no estimate."""
        size, aliases = self._basis.size, self._design.aliases
        curves = [j for j, _ in aliases if j < size * self._design.n_curves]
        where = [f"{self._design.varying_names[j // size - 1]} at {self._named(j % size)}" for j in curves]
        where += [self._design.names[j] for j, _ in aliases if j not in curves]
        listed = ", ".join(where[:5]) + f" and {len(where) - 5} more" * (len(where) > 5)
        text = (
            f"The data cannot estimate {listed}, as when a group was never seen at a visit. Means and "
            "contrasts that depend on it are NaN."
        )
        return [Note("term_dropped", text)] * bool(where)


def _distinct_times(study: Study) -> np.ndarray:
    def distinct(times: np.ndarray) -> np.ndarray:
        times = np.unique(times)
        return times[np.diff(times, prepend=-np.inf) > SAME_TIME * (study.domain[1] - study.domain[0])]

    own = distinct(study.data.time)
    some = np.pad(
        own[: MOST_VISITS + 1], (0, max(MOST_VISITS + 1 - len(own), 0)), constant_values=study.domain[0]
    )
    if len(times := distinct(study.cluster.gather(some))) > MOST_VISITS:
        raise DataError(
            f"basis='visits' takes at most {MOST_VISITS} distinct times, and {study.data.columns.time!r} has "
            f"{max(len(own), len(times)):,}. Give the planned visit as time, or use smooth."
        )
    return times
