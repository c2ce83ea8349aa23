"""Two levels: how the variation of the inner curves splits into their subjects' and their own.

One inner curve alone follows a model of one level, so that model's tuning gives the clock, the shape of the
noise, the rows' trust and the curves' scales. It takes siblings for independent, which the split corrects.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxmixed.core.linalg import block_diagonal, symmetric_inverse
from jaxmixed.core.vech import vech_indices
from jaxmixed.estimation.nested.derivatives import curvature, gradients, slopes, summed, with_scale
from jaxmixed.estimation.nested.elimination import Eliminated, Level
from jaxmixed.estimation.nested.nests import Designs, Nest, groups_of, joint_design, make_nest
from jaxmixed.estimation.problem.batches import Batch
from jaxmixed.model.basis import Basis
from jaxmixed.model.noise import CONSTANT_NOISE
from jaxmixed.runtime.lazy import lazy
from jaxmixed.selection.smoothing.ascent import ascend
from jaxmixed.selection.smoothing.guess import FreeCov, Guess, Scales
from jaxmixed.selection.smoothing.hierarchy import LEAST_NOISE, SIZES, SUBJECTS
from jaxmixed.selection.smoothing.mean_posterior import MeanPosterior
from jaxmixed.selection.smoothing.search import FINE, FOR_A_LARGER_BASIS, ROUGH, WORTH_A_ROW
from jaxmixed.selection.smoothing.strengths import likeliest_strength, standard_entries


@dataclass(frozen=True, eq=False)
class Split:
    """Only the covariance of each level is used of its guess, and of the inner one the mean's prior too."""

    levels: tuple[Guess, Guess]  # the subjects, and the inner curves
    nests: list[Nest]
    noise_shift: float = 0.0  # of the log variance, from that of one level; standard normal a priori
    scales = Scales(np.zeros(0))  # for `ascend`: they are in the nests, and stay

    @classmethod
    def of(cls, pooled: Guess, basis: Basis) -> Split:
        """An even one. `basis` is the subjects'."""
        layout, structure = pooled.layout, pooled.structure.copy()
        structure[SIZES] -= np.log(2) / 2 / SUBJECTS[1, SIZES]
        above, inner = replace(layout, random=basis), replace(pooled, structure=structure)
        setting = pooled.setting._replace(subjects=above.subject_places(pooled.mean_curve))
        rows = replace(layout.sketch.rows, weights=1 / pooled.sweep.row_var, scales=pooled.scales.values)

        def at(batch: Batch) -> np.ndarray:
            design = joint_design((basis, layout.random), [layout.mean], batch, spare=1)
            design[..., -1] = batch.value
            return design

        designs = Designs(layout.random.size, basis.size, at)
        groups = groups_of(rows, layout.random.size * (layout.random.size + basis.size + layout.mean.size))
        nests = [make_nest(rows, CONSTANT_NOISE, group, designs) for group in groups]
        return cls((replace(inner, layout=above, setting=setting), inner), nests)

    @lazy
    def _eliminated(self) -> list[Eliminated]:
        levels = [Level.of(level.cov_factor) for level in self.levels]
        return [Eliminated(nest, levels, np.exp(self.noise_shift)) for nest in self.nests]

    @lazy
    def _products(self) -> np.ndarray:
        # Just more than their rounding, which would otherwise leave them indefinite.
        rounding = 1e-14 * np.sum([nest.rest[0].diagonal() for nest in self.nests], axis=0)
        return np.sum([nest.products[0] for nest in self._eliminated], axis=0) + np.diag(rounding)

    @lazy
    def mean(self) -> MeanPosterior:
        return MeanPosterior(self._products, self.levels[1].mean_factor, self.levels[1].layout.height_row)

    @lazy
    def cost(self) -> float:
        (outer, inner), v = self.levels, self.mean.to_residual
        total = sum(nest.log_det for nest in self._eliminated) + inner.layout.sketch.n_obs * self.noise_shift
        total += v @ self._products @ v + self.mean.cost + np.sum(inner.curves**2) + self.noise_shift**2
        return float(total + outer.cov_cost + inner.cov_cost)

    @lazy
    def _slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """As `Sweep.slopes`, in each level's vech D and in `noise_shift`."""
        to_errors, n_obs = self.mean.to_errors, self.levels[1].layout.sketch.n_obs

        def of_nest(nest: Eliminated) -> tuple:
            pulls = nest.of_columns.times(to_errors)
            last = pulls.take(slice(-1, None))
            edge = (gradients(nest).sum(axis=0) + slopes(last, last)[0, 0]) / 2
            return gradients(nest, pulls).sum(axis=0), curvature(nest, last, 0.5, 0.5), edge

        gradient, bend, edge = summed(map(of_nest, self._eliminated))
        squares = np.sum(to_errors * (self._products @ to_errors), axis=0)
        # More noise alone is more of everything, with less of Γ and Δ.
        shift = np.append(
            -np.concatenate([np.equal(*vech_indices(len(g.cov_factor))) * 1.0 for g in self.levels]), 1
        )
        gradient, bend = (
            np.append(gradient, n_obs - squares.sum()),
            with_scale(bend, edge, (n_obs + squares[-1]) / 2),
        )
        gradient[-1], edge = gradient @ shift + 2 * self.noise_shift, bend @ shift
        return gradient, with_scale(bend[:-1, :-1], edge[:-1], edge @ shift + 2)

    def _through(self, to_covs: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        (gradient, bend), chain = self._slopes, block_diagonal([*to_covs, np.eye(1)])
        return gradient @ chain, chain.T @ bend @ chain

    def variance_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        if self.levels[0].free is None:
            gradient, bend = self._through([level.tangents() for level in self.levels])
        else:
            gradient, bend = (part.copy() for part in self._slopes)
        for level, start in zip(self.levels, (0, self.levels[0].n_cov_steps), strict=True):
            level.add_cov_prior(gradient[start:], bend[start:, start:])
        return gradient, bend

    def curve_slopes(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return self.levels[1].curve_slopes(self.mean)

    def moved(self, variance_step: np.ndarray, curve_steps: list[np.ndarray], scales: Scales) -> Split:
        (outer, inner), steps = self.levels, np.split(variance_step[:-1], [self.levels[0].n_cov_steps])
        levels = (
            outer.with_cov_step(steps[0]),
            replace(inner.with_cov_step(steps[1]), curves=inner.curves + curve_steps),
        )
        least = min(0, 2 * np.log(LEAST_NOISE) - inner.log_noise[0].min())
        return Split(levels, self.nests, max(self.noise_shift + variance_step[-1], least))

    def freed(self) -> tuple[Split, list[float]]:
        """`with_free_cov` at each level, and the effective parameters of each one's structure."""
        entries = [standard_entries(len(level.cov_factor)) for level in self.levels]
        gradient, bend = self._through(
            [np.hstack([a, b.tangents()]) for a, b in zip(entries, self.levels, strict=True)]
        )
        ends = np.cumsum(
            [len(entries[0]), self.levels[0].n_cov_steps, len(entries[1]), self.levels[1].n_cov_steps]
        )
        parts = np.split(np.arange(len(gradient)), ends)
        free, structures, strengths = parts[0:4:2], parts[1:4:2], []
        for level, at in zip(self.levels, structures, strict=True):
            level.add_cov_prior(gradient[at[0] :], bend[at[0] :, at[0] :])
        for own, other in (free, free[::-1]):  # each with the other held to its structure
            kept = np.setdiff1d(np.arange(len(gradient)), other)
            strengths.append(
                likeliest_strength(gradient[kept], bend[np.ix_(kept, kept)], np.searchsorted(kept, own))
            )
        for own, strength in zip(free, strengths, strict=True):
            bend[own, own] += 2 * strength
        learnt = 1 - 2 * symmetric_inverse(bend).diagonal()
        outer, inner = (
            replace(g, free=FreeCov(g.cov_factor, s)) for g, s in zip(self.levels, strengths, strict=True)
        )
        return replace(self, levels=(outer, inner)), [float(learnt[at].sum()) for at in structures]


def tuned_split(pooled: Guess, bases: Sequence[Basis]) -> tuple[Split, list[float]]:
    """`bases` are those to try for the subjects, from coarse to fine."""
    split = ascend(Split.of(pooled, bases[0]), ROUGH if len(bases) > 1 else FINE, 40)
    for basis in bases[1:]:
        even, (outer, inner) = Split.of(pooled, basis), split.levels
        levels = replace(even.levels[0], structure=outer.structure), inner
        finer = ascend(Split(levels, even.nests, split.noise_shift), ROUGH, 40)
        if finer.cost > split.cost - max(FOR_A_LARGER_BASIS, WORTH_A_ROW * pooled.layout.sketch.n_obs):
            break
        split = finer
    split, dofs = (ascend(split, FINE, 25) if len(bases) > 1 else split).freed()
    return ascend(split, FINE, 25), dofs
