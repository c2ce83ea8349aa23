"""Tuning the ties of a model with priors: how each group's covariances and noise differ from the model's.

A level's factor L becomes exp(M / 2) L exp(S / 2). M multiplies the curves by a slow function of time, and
the symmetric S changes the covariance among their leading components. With a factor on σ², these make up the
η of `pooling`. It is found by Fisher scoring of the restricted likelihood, on a bounded number of subjects.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from jaxmixed.core.derivatives import gradient_sums, hessian_sums, with_scale
from jaxmixed.core.linalg import block_diagonal, inverse_root
from jaxmixed.core.vech import vech_indices, vech_multiplicity, vech_positions
from jaxmixed.estimation.fitted.conditioning import Conditioner
from jaxmixed.estimation.fitted.pooling import Columns, EffectPrior, Quadratics
from jaxmixed.estimation.fitted.tails import Distances
from jaxmixed.model.basis import Basis
from jaxmixed.model.covariance import CovariancePrior, Unstructured
from jaxmixed.model.model import Model
from jaxmixed.model.params import Estimates
from jaxmixed.model.robustness import Robustness
from jaxmixed.model.rows import Rows
from jaxmixed.model.spread import Spread, Tie
from jaxmixed.runtime.cluster import Cluster

COMPONENTS = 5  # whose covariance may change freely
# Beside a factor on all of a group's variances, the standard deviations of: one on a level or on the noise
# alone, a linear trend in a level's log variance, and a quadratic one.
ALONE_SD, TREND_SDS = 0.5, (0.7, 0.35)
MOST_ROWS, MOST_SUBJECTS, FEWEST_IN_A_GROUP = 20_000, 2_000, 20
LONGEST_STEP, FURTHEST = 1.5, 16.0  # in η
MAX_ROUNDS, SETTLED = 12, 0.2  # the last step, in standard errors


class LevelMoves(NamedTuple):
    """The ways in which one level's covariance may differ by group."""

    frame: np.ndarray  # the fit's local one
    factor: np.ndarray  # L, with its leading components first
    root: np.ndarray  # takes the coefficients to those of a basis that is orthonormal over the rows
    multipliers: np.ndarray  # (3, m, m): M in that basis, for the function 1 and two slow ones
    shape_sds: np.ndarray  # of vech S

    @classmethod
    def of(cls, basis: Basis, frame: np.ndarray, factor: np.ndarray, sums: np.ndarray) -> LevelMoves:
        """`sums` are the rows' weighted cross-products of the basis, times each of the three functions."""
        gram = sums[0] + 1e-6 * basis.gram() * (sums[0].trace() / basis.gram().trace())
        variances, axes = np.linalg.eigh(factor.T @ gram @ factor)
        variances, k = np.append(np.maximum(variances[::-1], 1e-300), 0), min(COMPONENTS, basis.size)
        # A component fades out as the first of the others nears it, so that their order does not matter.
        kept, (rows, cols) = np.sqrt(1 - variances[k] / variances[:k]), vech_indices(k)
        inverse = np.linalg.inv(root := np.linalg.cholesky(gram).T)
        multipliers = np.array([np.eye(basis.size), *(inverse.T @ sums[1:] @ inverse)])
        sds = kept[rows] * kept[cols] / np.sqrt(vech_multiplicity(k))
        return cls(frame, factor @ axes[:, ::-1], root, multipliers, sds)

    def moved(self, sizes: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        """The factor at this part of η."""
        k, factor = min(COMPONENTS, len(self.factor)), self.factor.copy()
        factor[:, :k] = factor[:, :k] @ _exp(shapes[vech_positions(k)] / 2)
        return np.linalg.solve(
            self.root, _exp(np.tensordot(sizes, self.multipliers, 1) / 2) @ self.root @ factor
        )

    def map_to(self, factor: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.factor.T, factor.T).T

    def tangents(self, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The moves of the local vech Γ' with the sizes and with the shapes, at a `moved` factor."""
        local, k = np.linalg.solve(self.frame, self.factor), min(COMPONENTS, len(factor))
        of_sizes = (
            local @ np.linalg.solve(self.root @ factor, self.multipliers @ self.root @ factor) @ local.T
        )
        of_shapes = local[:, :k] @ np.eye(len(self.shape_sds))[:, vech_positions(k)] @ local[:, :k].T
        at = vech_indices(len(factor))
        return (of_sizes + of_sizes.mT)[:, *at].T / 2, of_shapes[:, *at].T


class Expanded(NamedTuple):
    """The groups' likelihoods about their present η."""

    normal: Quadratics
    tempered: Quadratics
    products: np.ndarray  # Cᵀ W⁻¹ C of all subjects
    robustness: Robustness | None  # with the degrees of freedom that the groups leave the scales


@dataclass(frozen=True, eq=False)
class Tuning:
    """η holds three sizes for each level, the noise's, and then each level's shapes."""

    conditioner: Conditioner
    frames: tuple[np.ndarray, ...]
    rows: Rows
    cluster: Cluster
    fixed_noise: bool

    @property
    def grouping(self) -> Spread:
        assert self.conditioner.model.grouping is not None
        return self.conditioner.model.grouping

    @cached_property
    def levels(self) -> list[LevelMoves]:
        model, estimates, times = self.conditioner.model, self.conditioner.estimates, self.rows.time
        basis, noise = model.random, model.noise.variance(estimates.noise_var, self.rows)
        place = 2 * np.clip((basis.wrap(times) - basis.low) / (basis.high - basis.low), 0, 1) - 1
        slow = legendre.legvander(place, 2).T
        if basis.periodic:
            slow[1:] = np.cos(np.pi * place), np.sin(np.pi * place)
        # Where values hardly vary, as at a baseline, a multiple of a curve must be matched closely.
        slow = slow / (np.sum(estimates.loadings(model, times) ** 2, axis=1) + noise)
        found = []
        for own, frame, factor in zip(model.bases, self.frames, estimates.factors, strict=True):
            design = own(times)
            found.append(
                LevelMoves.of(own, frame, factor, self.cluster.sum(design.T * slow[:, None] @ design))
            )
        return found

    @property
    def n_sizes(self) -> int:
        return 3 * len(self.levels) + 1

    @cached_property
    def prior(self) -> EffectPrior:
        n = len(self.levels)
        trends = TREND_SDS if not self.conditioner.model.random.periodic else (np.mean(TREND_SDS),) * 2
        alone, together = np.append([ALONE_SD, *trends] * n, ALONE_SD), np.append([1, 0, 0] * n, 1.0)
        root = np.linalg.cholesky(np.diag(alone**2) + np.outer(together, together))
        root[-1] *= not self.fixed_noise
        return EffectPrior(root, np.concatenate([level.shape_sds for level in self.levels]))

    def factors(self, eta: np.ndarray) -> list[np.ndarray]:
        ends = np.cumsum([len(level.shape_sds) for level in self.levels])[:-1]
        parts = eta[: self.n_sizes - 1].reshape(-1, 3), np.split(eta[self.n_sizes :], ends)
        return [level.moved(*own) for level, *own in zip(self.levels, *parts, strict=True)]

    def tie(self, eta: np.ndarray) -> Tie:
        maps = tuple(map(LevelMoves.map_to, self.levels, self.factors(eta)))
        return Tie(maps, float(np.exp(eta[self.n_sizes - 1])))

    def _jacobian(self, eta: np.ndarray) -> np.ndarray:
        """Of the errors (D of each level, τ) of `inference.curves.correction` in η."""
        sizes, shapes = zip(*map(LevelMoves.tangents, self.levels, self.factors(eta)), strict=True)
        of_noise = -np.concatenate([own[:, :1] for own in sizes])  # τ, less its factor on the covariances
        in_covs = np.hstack([block_diagonal(sizes), of_noise, block_diagonal(shapes)])
        return np.vstack([in_covs, np.eye(len(eta))[self.n_sizes - 1]])

    def _tails(self, conditioner: Conditioner) -> tuple[np.ndarray, float]:
        """Each curve's distance, and the degrees of freedom that those give the scales."""
        distance, seen = conditioner.residuals(self.rows).distance, self.rows.index.sizes > 0
        sizes = conditioner.model.noise.sizes(self.rows)
        return distance, Distances(distance[seen], sizes[seen], self.cluster).df()

    @cached_property
    def _first_df(self) -> float:
        return self._tails(self.conditioner)[1]

    def _weighed(self, etas: np.ndarray) -> tuple[Conditioner, Rows]:
        """The model with each group at its η, and the rows with the scales that they have under it."""
        model, estimates, rows = self.conditioner.model, self.conditioner.estimates, self.rows
        model = replace(model, spread=replace(self.grouping, ties=tuple(map(self.tie, etas))))
        if (robustness := model.robustness) is not None:
            distance, df = self._tails(Conditioner(model, estimates))
            # Groups that differ look like heavy tails, so the tails lighten as the groups part.
            model = replace(
                model, robustness=(robustness := replace(robustness, df=robustness.df * df / self._first_df))
            )
            rows = replace(rows, scales=robustness.scales(distance, model.noise.sizes(rows)))
        return Conditioner(model, estimates), rows

    def _to_columns(self, change: np.ndarray) -> np.ndarray:
        """Takes C to the mean's columns in standard errors, and to the residuals once β has moved.

        `change` is what the ties have done to Cᵀ W⁻¹ C.
        """
        before = self.conditioner.estimates.mean_root
        root = before @ inverse_root(np.eye(len(before)) + before.T @ change[:-1, :-1] @ before)
        return np.block([[root, -root @ root.T @ change[:-1, -1:]], [np.eye(len(change))[-1]]])

    def expand(self, etas: np.ndarray, pooled: Expanded | None = None) -> Expanded:
        """One pass over the subjects, with each group at its η. The first is at zero, and gives `pooled`."""
        conditioner, rows = (self.conditioner, self.rows) if pooled is None else self._weighed(etas)
        (size, p), n_rows = etas.shape, np.bincount(rows.owner, minlength=rows.n_owners)
        parts = [
            (code, group, conditioner.eliminated(rows, group, self.frames))
            for code in range(size)
            for group in conditioner.groups(rows, np.flatnonzero((n_rows > 0) & (rows.owner_groups == code)))
        ]
        nothing = np.zeros((conditioner.model.mean.size + 1,) * 2)
        products = self.cluster.sum(sum((subjects.products for *_, subjects in parts), nothing))
        to_columns = self._to_columns(nothing if pooled is None else products - pooled.products)
        jacobians = [self._jacobian(etas[0])] * size if pooled is None else list(map(self._jacobian, etas))
        score, information, scatter = np.zeros((size, p)), np.zeros((size, p, p)), np.zeros((p, p))
        with_noise = np.bincount(_owners(rows), conditioner.model.noise.sizes(rows), rows.n_owners)
        for code, group, subjects in parts:
            # The columns of the mean count as further residuals, as in the restricted likelihood.
            in_scale = with_noise[group.subjects] - np.sum((subjects.white @ to_columns) ** 2, axis=(1, 2))
            in_covs = gradient_sums(subjects, subjects.solved(to_columns), each=True)
            each = -np.column_stack([in_covs, in_scale]) @ jacobians[code] / 2
            traces = hessian_sums(subjects, (), 1, 0), gradient_sums(subjects), n_rows[group.subjects].sum()
            information[code] += jacobians[code].T @ with_scale(*traces) @ jacobians[code] / 2
            score[code] += each.sum(axis=0)
            scatter += each.T @ each
        score, information, scatter = map(self.cluster.sum, (score, information, scatter))
        counts = self.cluster.sum(np.bincount(rows.owner_groups[n_rows > 0], minlength=size))
        scatter -= score.T / np.maximum(counts, 1) @ score
        scatter *= counts.sum() / max(counts.sum() - np.count_nonzero(counts), 1)
        robustness = conditioner.model.robustness
        found = Quadratics(score, information - self._taken_by_scales(information, robustness))
        return Expanded(found, found.tempered(scatter, counts.sum()), products, robustness)

    def _taken_by_scales(self, information: np.ndarray, robustness: Robustness | None) -> np.ndarray | float:
        """Where curves have scales, many rows of one say little more about its group's than a few do."""
        if robustness is None:
            return 0.0
        sizes, shares = self.rows.index.sizes[self.rows.subject], np.zeros((2, len(information)))
        groups = self.rows.owner_groups[self.rows.owner]
        shares[0] = np.bincount(groups, sizes / (sizes + robustness.df), len(information))
        shares[1] = np.bincount(groups, minlength=len(information))
        taken, n_rows = self.cluster.sum(shares)
        scaled = [self.n_sizes - 4, self.n_sizes - 1]  # the lowest level and the noise
        along = information[..., scaled].sum(axis=-1)
        weights = taken / np.maximum(n_rows * along[:, scaled].sum(axis=1), 1e-300)
        return weights[:, None, None] * along[:, :, None] * along[:, None]


def tied(
    conditioner: Conditioner, frames: tuple[np.ndarray, ...], rows: Rows, cluster: Cluster
) -> tuple[Model, Estimates] | None:
    """The model with ties for its `grouping`, and estimates to start its fit from. None if groups are alike.

    Args:
        conditioner: Of a fit with priors, whose groups are pooled.
        frames: That fit's local ones.
        rows: Its rows, with their trust and scales, or their sites.
    """
    some = _some_subjects(conditioner.model, rows, cluster)
    tuning = Tuning(conditioner, frames, some, cluster, fixed_noise=rows.measured is not None)
    grouping, prior = tuning.grouping, tuning.prior
    etas = np.zeros((grouping.size, tuning.n_sizes + len(prior.shapes)))
    at = first = tuning.expand(etas)
    codes = np.unravel_index(np.arange(grouping.size), grouping.shape)
    levels = [np.eye(size)[own] for own, size in zip(codes, grouping.shape, strict=True)]
    # Extreme subjects can hide a difference that a robust fit has shown already.
    shares = np.maximum([prior.share(first.tempered.summed(own)) for own in levels], grouping.shares or 0)
    if not shares.any():
        return None
    columns = Columns(prior, [levels[j] for j in np.flatnonzero(shares)], shares[shares > 0].tolist())
    members, share, before = columns.members, 1.0, None
    values = np.zeros((members.shape[1], etas.shape[1]))
    # Tempering is no likelihood that could be climbed, so it waits for the last step.
    for _ in range(MAX_ROUNDS):
        step = columns.effects(at.normal, values).values - values
        moves = members @ step
        if np.einsum("ga,gab,gb->", moves, at.tempered.information, moves) < SETTLED**2:
            break
        step *= LONGEST_STEP / max(np.abs(moves).max(), LONGEST_STEP)
        if before is not None:  # steps shorten as they turn back, and lengthen as they go on
            share = np.clip(share / max(1 - np.vdot(step, before) / np.vdot(before, before), 0.5), 0.1, 4)
        if np.abs(members @ (values + share * step)).max() > FURTHEST:  # as for a group of constant values
            break
        values, before = values + share * step, step
        at = tuning.expand(members @ values, first)
    effects = columns.effects(at.tempered, values)
    longest = np.abs(members @ (effects.values - values)).max()
    values = values + (effects.values - values) * (LONGEST_STEP / max(longest, LONGEST_STEP))
    etas = members @ values
    whole = at.tempered.information.sum(axis=0)
    apart = members - grouping.counts @ members / grouping.counts.sum()
    variances = effects.variances(apart, whole[0] / max(whole[0, 0], 1e-300))
    ties = [tuning.tie(eta)._replace(posterior_var=float(v)) for eta, v in zip(etas, variances, strict=True)]
    dof = float(effects.dofs[1:].sum())
    model = replace(
        conditioner.model, robustness=at.robustness, grouping=replace(grouping, shares=tuple(shares.tolist()))
    )
    return _centred(model, conditioner.estimates, replace(grouping, ties=tuple(ties), dof=dof))


def untied(model: Model, estimates: Estimates, rows: Rows, cluster: Cluster) -> tuple[Model, Estimates]:
    """A tied model with its groups pooled again.

    Its lowest level and its noise are those of the average curve of scale 1, times the mean of the `rows`'
    scales. Large scales may lie in narrow groups, so that product becomes the mean of the products.
    """
    if model.spread is None:
        return model, estimates
    assert rows.scales is not None and model.noise_prior is not None
    groups = [model.params_of(estimates, code) for code in range(model.spread.size)]
    gram, codes = model.bases[-1].gram(), rows.owner_groups[_owners(rows)]
    sizes = np.array([(np.vdot(own.factors[-1], gram @ own.factors[-1]), own.noise_var) for own in groups])
    by_scale, even = cluster.sum([np.bincount(codes, each, len(sizes)) * 1.0 for each in (rows.scales, None)])
    of_curves, of_noise = (by_scale / by_scale.sum()) @ sizes / ((even / even.sum()) @ sizes)
    noise_prior = replace(model.noise_prior, target=of_noise * model.noise_prior.target)
    model = model.with_covariance(Unstructured(prior=model.priors[-1].scaled(of_curves)), -1)
    factors = (*estimates.factors[:-1], np.sqrt(of_curves) * estimates.factors[-1])
    start = replace(estimates, factors=factors, noise_var=of_noise * estimates.noise_var)
    return replace(model, spread=None, noise_prior=noise_prior), start


def _centred(model: Model, estimates: Estimates, spread: Spread) -> tuple[Model, Estimates]:
    """The same groups, tied to the average of their variances. The priors move with the parameters."""
    shares, factors, backs = spread.counts / spread.counts.sum(), [], []
    for level, (factor, prior) in enumerate(zip(estimates.factors, model.priors, strict=True)):
        local = [
            np.sqrt(w) * np.linalg.solve(factor, tie.maps[level] @ factor)
            for w, tie in zip(shares, spread.ties, strict=True)
        ]
        axes, sizes, _ = np.linalg.svd(np.hstack(local), full_matrices=False)
        # Of the average's factors, the one nearest to the old keeps the maps near the identity.
        left, _, right = np.linalg.svd(
            (average := factor @ axes * sizes).T @ model.bases[level].gram() @ factor
        )
        factors.append(average @ left @ right)
        backs.append(np.linalg.solve(factors[-1].T, factor.T).T)
        model = model.with_covariance(Unstructured(prior=_mapped(prior, np.linalg.inv(backs[-1]))), level)
    noise = float(shares @ [tie.noise for tie in spread.ties])
    ties = tuple(Tie(tie.applied(backs), tie.noise / noise, tie.posterior_var) for tie in spread.ties)
    if (of_noise := model.noise_prior) is not None:
        model = replace(model, noise_prior=replace(of_noise, target=noise * of_noise.target))
    start = replace(estimates, factors=tuple(factors), noise_var=noise * estimates.noise_var)
    return replace(model, spread=replace(spread, ties=ties)), start


def _mapped(prior: CovariancePrior, matrix: np.ndarray) -> CovariancePrior:
    """The prior of matrix Γ matrixᵀ."""

    def moved(covs: np.ndarray) -> np.ndarray:
        product = matrix @ covs @ matrix.T
        return (product + product.mT) / 2

    tangents = None if prior.tangents is None else moved(prior.tangents)
    return replace(prior, target=moved(prior.target), tangents=tangents)


def _some_subjects(model: Model, rows: Rows, cluster: Cluster) -> Rows:
    """All rows of a small study. Of a large one, those of subjects who are evenly spread over each group."""
    assert model.grouping is not None
    counts, (n_obs, n_subjects) = model.grouping.counts, cluster.sum([len(rows.time), rows.n_owners])
    most = min(MOST_ROWS * n_subjects / n_obs, MOST_SUBJECTS)
    if n_subjects <= most:
        return rows
    rates = np.minimum(max(most / np.count_nonzero(counts), FEWEST_IN_A_GROUP) / np.maximum(counts, 1), 1)
    kept = np.zeros(rows.n_owners, dtype=bool)
    for group, rate in enumerate(rates):
        own = np.flatnonzero(rows.owner_groups == group)
        kept[own] = np.diff(np.ceil(rate * np.arange(len(own) + 1))) > 0
    return rows.subset(np.flatnonzero(kept[rows.owner]))


def _owners(rows: Rows) -> np.ndarray:
    return np.arange(rows.n_subjects) if rows.owners is None else rows.owners


def _exp(symmetric: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(symmetric)
    return (vectors * np.exp(values)) @ vectors.T
