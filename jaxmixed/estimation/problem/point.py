"""Parameter values as the solvers hold them, and the deviance's expansion around one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxmixed.core.linalg import triangular_factor
from jaxmixed.core.theta import Theta, theta_blocks
from jaxmixed.core.vech import vech_indices, vech_multiplicity, vech_positions, vech_size
from jaxmixed.runtime.lazy import lazy


@dataclass(frozen=True)
class WhitenedPoint:
    """Whitened parameters, with Γ = axes diag(spread²) axesᵀ and the spreads in falling order.

    Under a family σ² is no parameter: `noise_var` is then a typical site's variance, and only scales steps.
    """

    mean: np.ndarray
    axes: np.ndarray
    spread: np.ndarray
    noise_var: float
    family: np.ndarray | None = None  # a family's parameters, perhaps empty; None for normal noise

    @classmethod
    def from_factor(cls, mean: np.ndarray, factor: np.ndarray, noise_var: float) -> WhitenedPoint:
        """The point with Γ = factor factorᵀ."""
        axes, spread, _ = np.linalg.svd(factor)
        if len(spread) < len(axes):
            spread = np.pad(spread, (0, len(axes) - len(spread)))
        return cls(mean, axes, spread, float(noise_var))

    @classmethod
    def from_cov(cls, mean: np.ndarray, cov: np.ndarray, noise_var: float) -> WhitenedPoint:
        variances, axes = np.linalg.eigh(cov)
        return cls(mean, axes[:, ::-1], np.sqrt(np.maximum(variances[::-1], 0)), float(noise_var))

    @lazy
    def layout(self) -> Theta:
        """The blocks of an Expansion at this point, where each level has the vech of its covariance."""
        n_covs = tuple(vech_size(len(level.spread)) for level in self.levels)
        if self.family is None:
            return theta_blocks(len(self.mean), n_covs, len(self.parts))
        return theta_blocks(len(self.mean), n_covs, 0, len(self.family))

    def with_family(self, parameters: np.ndarray | None) -> WhitenedPoint:
        """The point with a family's parameters; with None, that of the weighted normal model."""
        return replace(self, family=parameters)

    @property
    def levels(self) -> tuple[WhitenedPoint, ...]:
        """A point for each covariance."""
        return (self,)

    @property
    def parts(self) -> tuple[WhitenedPoint, ...]:
        """An ordinary point for each group that has variances of its own."""
        return (self,)

    @property
    def places(self) -> list[np.ndarray]:
        """For each of the `parts`, where its θ lies in this point's."""
        return [np.arange(self.size)]

    def with_parts(self, parts: Sequence[WhitenedPoint]) -> WhitenedPoint:
        return parts[0]

    def each(self, change: Callable[[WhitenedPoint], WhitenedPoint]) -> WhitenedPoint:
        """The point with a change made to each of its `parts`."""
        return self.with_parts([change(part) for part in self.parts])

    @property
    def noise_vars(self) -> np.ndarray:
        """σ² of each of the `parts`."""
        return np.array([part.noise_var for part in self.parts])

    def moved(self, mean: np.ndarray, factors: Sequence[np.ndarray], noise_vars: np.ndarray) -> WhitenedPoint:
        """Another point of the same problem, with a factor for each of `levels` and a σ² for each part."""
        return self.with_factors(mean, factors, noise_vars[0])

    @property
    def size(self) -> int:
        """The length of θ."""
        return self.layout.size

    @property
    def local_theta(self) -> np.ndarray:
        """The point itself in the coordinates of an Expansion at it."""
        covs = [np.diag(level.local_spread**2)[vech_indices(len(level.spread))] for level in self.levels]
        return self.layout.join(self.mean, np.concatenate(covs), 1.0)

    def with_factors(
        self, mean: np.ndarray, factors: Sequence[np.ndarray], noise_var: float
    ) -> WhitenedPoint:
        """Another point of the same problem."""
        return WhitenedPoint.from_factor(mean, factors[0], noise_var)

    def to_local(self, factor: np.ndarray) -> np.ndarray:
        """frame⁻¹ factor."""
        return self.axes.T @ factor / self.units[:, None]

    @property
    def largest_spread(self) -> float:
        return max(level.spread[0] for level in self.levels)

    @property
    def signal_to_noise(self) -> float:
        """The largest ratio of a level's variance to σ²."""
        return max(part.largest_spread**2 / part.noise_var for part in self.parts)

    @property
    def factor(self) -> np.ndarray:
        return self.axes * self.spread

    @property
    def cov(self) -> np.ndarray:
        return self.factor @ self.factor.T

    @lazy
    def units(self) -> np.ndarray:
        """A typical subject's standard deviation along each axis: the natural size of a step there."""
        return np.sqrt(self.spread**2 + self.noise_var)

    @property
    def frame(self) -> np.ndarray:
        """Local coordinates Γ' with Γ = frame Γ' frameᵀ, in which all curvatures are of one size."""
        return self.axes * self.units

    @lazy
    def local_spread(self) -> np.ndarray:
        """Γ' = diag(local_spread²) at this point."""
        return self.spread / self.units

    @property
    def fitted_rank(self) -> int:
        """The directions in which subjects differ by more than a ten-thousandth of the noise."""
        return int(np.sum(self.local_spread > 1e-4))

    def truncated(self, rank: int) -> WhitenedPoint:
        return replace(self, spread=self.spread * (np.arange(len(self.spread)) < rank))


@dataclass(frozen=True, kw_only=True)
class NestedPoint(WhitenedPoint):
    """A point of two levels, with Δ in `inner`. The axes of Γ are those of base⁻¹ Γ base⁻ᵀ.

    Inner curves hide a subject's curve as noise does, but only in some directions. σ² base baseᵀ is the
    covariance of both together, so the frame of Γ keeps its curvatures of one size.
    """

    inner: WhitenedPoint
    base: np.ndarray
    overlap: np.ndarray  # (m, k): what a typical subject's rows make of its inner curves' mean

    @classmethod
    def of(
        cls, mean: np.ndarray, factors: Sequence[np.ndarray], noise_var: float, overlap: np.ndarray
    ) -> NestedPoint:
        hidden = np.vstack([np.eye(len(overlap)), (overlap @ factors[1]).T / np.sqrt(noise_var)])
        base = triangular_factor(hidden).T
        outer = WhitenedPoint.from_factor(mean, np.linalg.solve(base, factors[0]), noise_var)
        inner = WhitenedPoint.from_factor(mean, factors[1], noise_var)
        return cls(mean, outer.axes, outer.spread, float(noise_var), inner=inner, base=base, overlap=overlap)

    @property
    def levels(self) -> tuple[WhitenedPoint, ...]:
        return self, self.inner

    def with_factors(
        self, mean: np.ndarray, factors: Sequence[np.ndarray], noise_var: float
    ) -> WhitenedPoint:
        return NestedPoint.of(mean, factors, noise_var, self.overlap)

    def to_local(self, factor: np.ndarray) -> np.ndarray:
        return super().to_local(np.linalg.solve(self.base, factor))

    @property
    def factor(self) -> np.ndarray:
        return self.base @ super().factor

    @property
    def frame(self) -> np.ndarray:
        return self.base @ super().frame


@dataclass(frozen=True, kw_only=True)
class GroupedPoint(WhitenedPoint):
    """A point for free groups, who share its mean. θ has each group's covariances in turn, then each σ².

    `noise_var` is the groups' geometric mean, and `axes` and `spread` are those of the first group's Γ.
    """

    groups: tuple[WhitenedPoint, ...]

    @classmethod
    def of(cls, mean: np.ndarray, groups: Sequence[WhitenedPoint]) -> GroupedPoint:
        noise_var = float(np.exp(np.mean(np.log([group.noise_var for group in groups]))))
        return cls(mean, groups[0].axes, groups[0].spread, noise_var, groups=tuple(groups))

    @property
    def parts(self) -> tuple[WhitenedPoint, ...]:
        return self._parts

    @lazy
    def _parts(self) -> tuple[WhitenedPoint, ...]:
        return tuple(replace(group, mean=self.mean, family=self.family) for group in self.groups)

    @property
    def levels(self) -> tuple[WhitenedPoint, ...]:
        return tuple(level for part in self.parts for level in part.levels)

    @property
    def places(self) -> list[np.ndarray]:
        entries, layout, n = np.arange(self.size), self.layout, len(self.groups)
        own = zip(np.split(entries[layout.cov], n), np.split(entries[layout.noise], n), strict=True)
        return [np.concatenate([entries[layout.mean], *pair, entries[layout.family]]) for pair in own]

    def with_parts(self, parts: Sequence[WhitenedPoint]) -> WhitenedPoint:
        return GroupedPoint.of(parts[0].mean, parts).with_family(parts[0].family)

    def moved(self, mean: np.ndarray, factors: Sequence[np.ndarray], noise_vars: np.ndarray) -> WhitenedPoint:
        n = len(self.groups[0].levels)
        parts = [
            group.with_factors(mean, factors[g * n : (g + 1) * n], noise_vars[g])
            for g, group in enumerate(self.groups)
        ]
        return GroupedPoint.of(mean, parts)

    def with_factors(
        self, mean: np.ndarray, factors: Sequence[np.ndarray], noise_var: float
    ) -> WhitenedPoint:
        return self.moved(mean, factors, self.noise_vars * (noise_var / self.noise_var))

    @property
    def fitted_rank(self) -> int:
        return max(part.fitted_rank for part in self.parts)

    def truncated(self, rank: int) -> WhitenedPoint:
        return self.each(lambda part: part.truncated(rank))


@dataclass(frozen=True)
class Expansion:
    """A function's value, gradient and Hessian at a point, in the blocks of `point.layout`.

    They hold b, each level's vech Γ', and σ² or a family's parameters as multiples of the point's own.
    """

    point: WhitenedPoint
    value: float
    gradient: np.ndarray
    hessian: np.ndarray

    @classmethod
    def in_block(
        cls, point: WhitenedPoint, block: slice, value: float, *derivatives: np.ndarray
    ) -> Expansion:
        """The expansion of a function of one block of θ, from its gradient and Hessian there."""
        return cls(point, float(value), *(point.layout.embedded(block, part) for part in derivatives))

    def __add__(self, other: Expansion) -> Expansion:
        return Expansion(
            self.point, self.value + other.value, self.gradient + other.gradient, self.hessian + other.hessian
        )

    @property
    def mean_gradient(self) -> np.ndarray:
        return self.gradient[self.point.layout.mean]

    @property
    def mean_hessian(self) -> np.ndarray:
        return self.hessian[self.point.layout.mean_block]

    def cov_gradient(self, level: int = 0) -> np.ndarray:
        """The symmetric matrix G with d value = tr(G dΓ')."""
        m = len(self.point.levels[level].spread)
        return (self.gradient[self.point.layout.covs[level]] / vech_multiplicity(m))[vech_positions(m)]
