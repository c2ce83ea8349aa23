"""How far groups are pooled: by the evidence of a quadratic model of each group's log-likelihood.

A group's variances differ from the model's by a vector η. Its first entries are sizes, such as the logarithm
of a factor on a covariance, and the others change a covariance's shape. η is the sum of a part that all
groups share and of a normal effect for each column, whose two scales are taken from the evidence.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxmixed.core.linalg import block_diagonal, symmetric_inverse
from jaxmixed.model.ramps import ramp

# The scales of a column's sizes and shapes: their grids, and the medians of their log-normal priors.
SIZES, SHAPES = np.geomspace(0.05, 4, 10), np.geomspace(0.02, 1, 7)
USUAL_SIZE, USUAL_SHAPE = 0.4, 0.15
SHARED_SD = 1.5
# A column's effect fades in between these logarithms of its Bayes factor, so pooling has no edge.
FADE_IN = (0.5, 2.5)


class Quadratics(NamedTuple):
    """For each group, a log-likelihood of score @ η − η @ information @ η / 2."""

    score: np.ndarray  # (groups, p)
    information: np.ndarray  # (groups, p, p)

    def about(self, eta: np.ndarray) -> Quadratics:
        """The same functions of the distance from each group's `eta`."""
        return Quadratics(self.score - np.einsum("gab,gb->ga", self.information, eta), self.information)

    def summed(self, members: np.ndarray) -> Quadratics:
        """Those of unions of groups. `members` is (groups, unions), with 1 for a member."""
        return Quadratics(members.T @ self.score, np.tensordot(members, self.information, (0, 0)))

    def tempered(self, scatter: np.ndarray, n_subjects: float) -> Quadratics:
        """With less weight in the directions in which subjects' scores vary more than normal ones would.

        `scatter` is the sum of their squares. So one extreme subject is no evidence about its group.
        """
        total = self.information.sum(axis=0)
        white = _power(total + np.eye(len(total)), -0.5)
        ratios, axes = np.linalg.eigh(white @ scatter @ white)
        by_chance = (1 + np.sqrt(np.trace(white @ total @ white) / n_subjects)) ** 2  # Marchenko and Pastur
        kept, back = (axes / np.maximum(ratios / by_chance, 1)) @ axes.T, np.linalg.inv(white)
        own = white @ self.information @ white
        root, inverse = _power(own, 0.5), _power(own, -0.5)
        score = back @ root @ kept @ inverse @ white @ self.score[..., None]
        return Quadratics(score[..., 0], back @ root @ kept @ root @ back)

    def integrated(self, root: np.ndarray) -> tuple[np.ndarray, Quadratics]:
        """Gives each group a normal effect root @ e. Returns their log evidence, and what is left of them."""
        along, coupling = root.mT @ self.score[..., None], root.mT @ self.information
        precision = np.eye(root.shape[-1]) + coupling @ root
        solved = np.linalg.solve(precision, np.concatenate([along, coupling], axis=-1))
        evidence = (np.sum(along * solved[..., :1], axis=(-2, -1)) - np.linalg.slogdet(precision)[1]) / 2
        moved = coupling.mT @ solved
        return evidence.sum(axis=-1), Quadratics(
            self.score - moved[..., 0], self.information - moved[..., 1:]
        )


class EffectPrior(NamedTuple):
    """Factors of the covariance of an effect's sizes and of its shapes, at scales of 1."""

    sizes: np.ndarray
    shapes: np.ndarray  # the diagonal

    def root(self, scales: ArrayLike) -> np.ndarray:
        """The whole factor, for each pair of a scale for the sizes and one for the shapes."""
        each = np.repeat(scales, [len(self.sizes), len(self.shapes)], axis=-1)
        return each[..., None] * block_diagonal([self.sizes, np.diag(self.shapes)])

    def judged(self, levels: Quadratics) -> tuple[float, np.ndarray]:
        """The log Bayes factor for an effect of a column with these levels, and its two likeliest scales."""
        logs = np.log([(size, shape) for size in SIZES for shape in SHAPES])
        roots = self.root([*np.exp(logs), (0, 0)])
        of_levels, rest = levels.integrated(roots[:, None])
        shared = Quadratics(*(part.sum(axis=1, keepdims=True) for part in rest))
        evidence = of_levels + shared.integrated(self.root((SHARED_SD, SHARED_SD)))[0]
        prior = -np.sum((logs - np.log([USUAL_SIZE, USUAL_SHAPE])) ** 2, axis=1) / 2
        posterior = prior - np.logaddexp.reduce(prior) + evidence[:-1] - evidence[-1]
        total = np.logaddexp.reduce(posterior)
        return float(total), np.exp(np.exp(posterior - total) @ logs)

    def share(self, levels: Quadratics) -> float:
        """How much of a column's effect to let in: 0 without evidence, and rising smoothly to 1."""
        return float(ramp(self.judged(levels)[0], *FADE_IN))


class Effects(NamedTuple):
    """The normal posterior of some effects, each of which is its root times a standard normal vector."""

    values: np.ndarray  # (effects, p)
    roots: np.ndarray  # (effects, p, p)
    cov: np.ndarray  # (effects, p, effects, p), of the standard normals

    @classmethod
    def of(cls, groups: Quadratics, members: np.ndarray, roots: np.ndarray) -> Effects:
        """`members` is (groups, effects), with 1 where a group has an effect."""
        k, p = roots.shape[:2]
        pairs = np.tensordot(members[:, :, None] * members[:, None], groups.information, (0, 0))
        precision = (roots.mT[:, None] @ pairs @ roots).swapaxes(1, 2).reshape(k * p, k * p)
        cov = symmetric_inverse(precision + np.eye(k * p))
        standard = cov @ (roots.mT @ (members.T @ groups.score)[..., None]).ravel()
        return cls((roots @ standard.reshape(k, p, 1))[..., 0], roots, cov.reshape(k, p, k, p))

    @property
    def dofs(self) -> np.ndarray:
        """The effective parameters of each effect."""
        return self.roots.shape[1] - np.einsum("kaka->k", self.cov)

    def variances(self, weights: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Those of `direction` @ a weighted sum of the effects, for each row of `weights`."""
        slopes = weights[..., None] * (direction @ self.roots)
        return np.sum(np.tensordot(slopes, self.cov) * slopes, axis=(1, 2))


class Columns(NamedTuple):
    """The columns whose groups differ, each with the share of its effect that the evidence lets in."""

    prior: EffectPrior
    levels: list[np.ndarray]  # for each, (groups, levels), with 1 at a group's level
    shares: list[float]

    @property
    def members(self) -> np.ndarray:
        """Which group has which effect: first the shared one, and then one for each level of each column."""
        return np.hstack([np.ones((len(self.levels[0]), 1)), *self.levels])

    def effects(self, groups: Quadratics, values: np.ndarray) -> Effects:
        """The posterior, from the groups' quadratic models about the sums of these values of the effects."""
        # The shape that all groups share is left to the fit, whose prior knows more of it.
        roots = [max(self.shares) * self.prior.root((SHARED_SD, 0))]
        for own, share in zip(self.levels, self.shares, strict=True):
            without = groups.about(-values[0] - own @ values[len(roots) :][: own.shape[1]])
            roots += [share * self.prior.root(self.prior.judged(without.summed(own))[1])] * own.shape[1]
        return Effects.of(groups.about(-self.members @ values), self.members, np.array(roots))


def _power(matrices: np.ndarray, exponent: float) -> np.ndarray:
    """Of symmetric matrices whose eigenvalues are on a scale of 1. Those near zero count as zero."""
    values, vectors = np.linalg.eigh(matrices)
    powers = np.where(values > 1e-10, np.maximum(values, 1e-10) ** exponent, 0.0)
    return (vectors * powers[..., None, :]) @ vectors.mT
