"""What is fitted, in the user's units and with every choice made: enough to fit new data the same way."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from jaxmixed.model.basis import Basis
from jaxmixed.model.covariance import Covariance, CovariancePrior, Known, Unstructured
from jaxmixed.model.design import MeanDesign
from jaxmixed.model.noise import CONSTANT_NOISE, Noise
from jaxmixed.model.response import NORMAL, Response
from jaxmixed.model.robustness import Robustness
from jaxmixed.model.rows import Rows, Schedule, rows_of

if TYPE_CHECKING:
    from jax.tree_util import Partial

    from jaxmixed.data.observations import Observations
    from jaxmixed.model.params import FactoredParams
    from jaxmixed.model.spread import Spread

Parameters = TypeVar("Parameters", bound="FactoredParams")


@dataclass(frozen=True, eq=False)
class MeanPenalty:
    """Subtracts (n / 2) ‖root β‖² from the log-likelihood: rootᵀ root = ζ Ω, with independent rows."""

    strength: float  # ζ; where curves have strengths of their own, the mean curve's
    root: np.ndarray
    # (basis size, k): the shapes in which to test an effect, if they are fixed
    shapes: np.ndarray | None = None


@dataclass(frozen=True)
class NoisePrior:
    """Holds σ² near `target` as if `strength` more rows had been seen whose noise variance it is."""

    strength: float
    target: Any  # a number; where it holds free groups' σ², an array
    posterior_var: float  # of a typical row's log noise variance

    @classmethod
    def holding(cls, noise_var: float | np.ndarray, n_obs: int) -> NoisePrior:
        """A prior so strong that `n_obs` rows cannot move σ²."""
        return cls(1e3 * n_obs, noise_var, 0.0)


@dataclass(frozen=True, eq=False)
class Level:
    """One source of variation among curves: the subjects, or the curves within each subject."""

    basis: Basis
    covariance: Covariance = Unstructured()

    @property
    def size(self) -> int:
        return self.basis.size

    @property
    def rank(self) -> int:
        """The highest that its covariance can have."""
        return self.covariance.rank(self.size)

    @property
    def n_params(self) -> int:
        return self.covariance.n_params(self.size)


@dataclass(frozen=True, eq=False)
class Model:
    """A curve is the mean plus a random curve from each level, and `response` and `noise` make its rows."""

    mean: MeanDesign
    levels: tuple[Level, ...]  # the subjects first
    reml: bool = False
    mean_penalty: MeanPenalty | None = None
    noise: Noise = CONSTANT_NOISE
    has_custom_penalty: bool = False
    custom_penalty: Partial | None = None  # a `frozen_penalty`: code, so a saved or pickled fit loses it
    noise_prior: NoisePrior | None = None
    robustness: Robustness | None = None
    response: Response = NORMAL
    spread: Spread | None = None  # the groups of subjects, if they have variances of their own
    # For `smooth`: the groups that may differ in spread. `spread` ties them if the evidence parts them.
    grouping: Spread | None = None

    @property
    def groups(self) -> Spread | None:
        """The groups that can be asked about, whether or not their variances differ."""
        return self.grouping or self.spread

    def rows_of(self, data: Observations) -> Rows:
        return rows_of(data, self.mean.encoding, self.response, self.groups)

    @property
    def has_free_groups(self) -> bool:
        return self.spread is not None and self.spread.is_free

    @property
    def n_sets(self) -> int:
        """How often θ holds the levels' covariances and σ²: once, or once for each free group."""
        return self.spread.size if self.spread and self.spread.is_free else 1

    def alike(
        self, rows: Schedule, subjects: np.ndarray | None = None
    ) -> list[tuple[int | None, np.ndarray]]:
        """These independent subjects, or all that have rows, split by the group whose variances they have."""
        subjects = np.flatnonzero(np.bincount(rows.owner)) if subjects is None else subjects
        if self.spread is None:
            return [(None, subjects)]
        codes = self.spread.alike[rows.owner_groups[subjects]]
        return [(int(code), subjects[codes == code]) for code in np.unique(codes)]

    def params_of(self, params: Parameters, group: int | None) -> Parameters:
        """The parameters with one group's variances; for None, with those that describe all subjects."""
        if group is None or self.spread is None:
            return params
        if self.spread.is_free and params.groups:
            return replace(params, **params.groups[group]._asdict(), groups=())
        if self.spread.is_free:  # start values, which serve every group
            return params
        tie = self.spread.ties[group]
        return replace(params, factors=tie.applied(params.factors), noise_var=tie.noise * params.noise_var)

    def frames_of(self, frames: Sequence[np.ndarray], group: int | None) -> Sequence[np.ndarray]:
        """One group's frame for each level. Free groups may each have their own, one group after another."""
        if group is None or self.spread is None or not frames:
            return frames
        if self.spread.ties:
            return self.spread.ties[group].applied(frames)
        return frames[group * len(self.levels) % len(frames) :][: len(self.levels)]

    def noise_variance(self, params: FactoredParams, rows: Schedule) -> np.ndarray | float:
        """Of each row, with its weight and in its group, for a subject of scale 1."""
        variance = self.noise.variance(params.noise_var, rows)
        if self.spread is None or rows.group is None:
            return variance
        of_groups = np.array([self.params_of(params, group).noise_var for group in range(self.spread.size)])
        return variance * (of_groups / params.noise_var)[rows.group]

    @property
    def bases(self) -> tuple[Basis, ...]:
        return tuple(level.basis for level in self.levels)

    @property
    def covariances(self) -> tuple[Covariance, ...]:
        return tuple(level.covariance for level in self.levels)

    @property
    def random(self) -> Basis:
        """The basis of the subjects' curves."""
        return self.levels[0].basis

    @property
    def within(self) -> Basis | None:
        """The basis of the curves within a subject, if there are any."""
        return self.levels[1].basis if len(self.levels) > 1 else None

    @property
    def rank(self) -> int:
        """The highest that Γ can have."""
        return self.levels[0].rank

    @property
    def priors(self) -> tuple[CovariancePrior, ...]:
        """The prior of each level's covariance; empty if they have none."""
        return tuple(each.prior for each in self.covariances if each.prior)

    @property
    def known_variances(self) -> bool:
        """The covariances were given, and so was σ² if there is one. A family's parameters are estimated."""
        return all(isinstance(each, Known) for each in self.covariances)

    @property
    def noise_is_in_cov(self) -> bool:
        """Only the sum of Γ and the noise is estimated. Γ stands for it, and σ² is held near zero."""
        return self.covariances[-1].includes_noise

    @property
    def n_variance_params(self) -> int:
        """The estimated parameters besides β."""
        of_noise = self.response.has_noise_var and not (self.known_variances or self.noise_is_in_cov)
        of_a_set = sum(level.n_params for level in self.levels) + of_noise
        return self.n_sets * of_a_set + self.response.n_family_params

    @property
    def penalized(self) -> bool:
        """The estimates maximize something other than the likelihood or the restricted likelihood."""
        return bool(self.mean_penalty or self.priors or self.has_custom_penalty)

    def with_covariance(self, covariance: Covariance, level: int = 0) -> Model:
        levels = list(self.levels)
        levels[level] = Level(levels[level].basis, covariance)
        return replace(self, levels=tuple(levels))

    @property
    def tuning_dof(self) -> float:
        """Effective parameters that were estimated outside the objective, and are fixed within it."""
        of_priors, of_groups = sum(prior.dof for prior in self.priors), self.spread.dof if self.spread else 0
        return self.noise.dof + of_priors + of_groups + (self.robustness is not None)

    def beyond_normal(self, rows: Rows) -> tuple[float, float]:
        """The rows to leave out of N log 2πσ², and a constant to add to the normal deviance.

        Exact rows have no residuals, so without their normalizing terms they do not count at all.
        """
        n_exact, constant = 0.0, 0.0
        if (exact := self.noise.exact(rows)) is not None and (
            precision := self.noise.precision(rows)
        ) is not None:
            n_exact, constant = float(exact.sum()), float(exact @ np.log(precision))
            values = self.response.link.inverse(rows.value[exact > 0])
            constant += 2 * self.response.log_jacobian(values) * n_exact / max(len(values), 1)
        if self.robustness is not None and rows.scales is not None:
            constant += self.robustness.scale_deviance(rows.scales, self.noise.sizes(rows))
        elif rows.scales is not None:
            constant += float(self.noise.sizes(rows) @ np.log(rows.scales))
        return n_exact, constant

    def weighted(self, noise_var: float | np.ndarray, n_obs: int) -> Model:
        """The normal model for sites. Their variances are known, so σ² is held."""
        if not self.response.approximate:
            return self
        return replace(self, response=NORMAL, noise_prior=NoisePrior.holding(noise_var, n_obs))

    @property
    def mean_strength(self) -> float:
        """ζ; 0 without a penalty on the mean."""
        return self.mean_penalty.strength if self.mean_penalty else 0.0
