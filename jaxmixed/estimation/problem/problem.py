"""One candidate model on one sample: its deviance, −2 l on the standard scale, at any point."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from jaxmixed.core.derivatives import gradient_sums
from jaxmixed.core.elimination import Elimination, on_right
from jaxmixed.core.linalg import block_diagonal
from jaxmixed.estimation.problem.batches import Batch
from jaxmixed.estimation.problem.compression import Entries
from jaxmixed.estimation.problem.nests import Nest, groups_of, joint_design, make_nest
from jaxmixed.estimation.problem.point import Expansion, WhitenedPoint
from jaxmixed.estimation.problem.sample import Sample
from jaxmixed.estimation.problem.spaces import MeanSpace, RandomSpace
from jaxmixed.model.noise import CONSTANT_NOISE

# Mean models are compressed together, sharing the QR, while their rows fit in this many bytes.
SHARED_BYTES = 1 << 27


@dataclass(frozen=True, eq=False)
class Problem(ABC):
    """What solvers ask of the data. Subclasses hold the rows in the form that makes `expand` quickest."""

    sample: Sample
    mean: MeanSpace
    spaces: tuple[RandomSpace, ...]  # of each level
    spanned: np.ndarray  # (m, m): subjects of all processes seen under both of two basis functions
    # The kernel's entries for the one design that all subjects share, if they do.
    common: Entries | None = field(default=None, kw_only=True)

    @property
    def q(self) -> int:
        return self.mean.design.size

    @property
    def m(self) -> int:
        return self.spaces[0].basis.size

    @property
    def parts(self) -> tuple[Problem, ...]:
        """The problem of each of a point's `parts`."""
        return (self,)

    @property
    def thinned(self) -> Problem | None:
        """For a large problem, the same on a fraction of its subjects: a cheap source of start values."""
        return None

    def point(self, mean: np.ndarray, factors: Sequence[np.ndarray], noise_var: float) -> WhitenedPoint:
        return WhitenedPoint.from_factor(mean, factors[0], noise_var)

    @abstractmethod
    def expand(self, point: WhitenedPoint, *, response: float = 1.0) -> Expansion:
        """The deviance to second order. `response=0` takes the responses as zero."""

    @abstractmethod
    def on(self, sample: Sample) -> Problem:
        """The same model, in the same coordinates, on a sample with other values and weights."""

    def expected_hessian(self, point: WhitenedPoint) -> np.ndarray:
        """The expectation of the deviance's Hessian under the model at `point`."""
        # With no residuals only log|W| is left, and the variances' expected block is minus its Hessian.
        hessian = self.expand(replace(point, mean=np.zeros(self.q)), response=0.0).hessian
        hessian[point.layout.variance_block] *= -1
        return hessian

    def precision_derivatives(self, point: WhitenedPoint, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Derivatives in the variance parameters of A = rootᵀ C root, where C = Σ Fᵀ W⁻¹ F.

        Returns A's first derivatives, (q, q, r), and the second derivatives of its trace, (r, r). With zero
        responses the deviance at β = c exceeds that at 0 by cᵀ C c, so the likelihood's Hessian gives both.
        """
        layout, block = point.layout, point.layout.variance_block
        base = self.expand(replace(point, mean=np.zeros(self.q)), response=0.0).hessian[block]
        first, second = [], np.zeros_like(base)
        for column in root.T:
            hessian = self.expand(replace(point, mean=column), response=0.0).hessian
            first.append(root.T @ hessian[layout.mean, layout.variances] / 2)
            second += hessian[block] - base
        return np.array(first), second

    def subject_scores(self, point: WhitenedPoint) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Pairs of this process's subjects' codes, (k,), and their deviances' gradients, (k, p)."""
        rows, jacobian = self.sample.rows, argument_jacobian(point)
        sizes, n_obs = [space.basis.size for space in self.spaces], np.bincount(rows.owner)
        for group in groups_of(rows, (sum(sizes) + self.q) ** 2):
            nest = make_nest(rows, CONSTANT_NOISE, group, sizes, whitened_design([self.mean], self.spaces))
            own = self.eliminated(nest, point, with_residual(point))
            in_covs = gradient_sums(own, own.solved(np.eye(self.q + 1)[:, -1:]), each=True)
            in_w = 2 * np.einsum("sr,src->sc", own.white[..., -1], own.white)
            scores = np.hstack([in_covs, in_w]) @ jacobian
            scores[:, -1] += n_obs[group.subjects]
            yield group.subjects, scores

    def local(self, point: WhitenedPoint) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Each level's local frame, in units of the noise, and the factor of its covariance there."""
        pairs = zip(self.spaces, point.levels, strict=True)
        frames = [space.whiten @ level.frame / np.sqrt(point.noise_var) for space, level in pairs]
        return frames, [np.diag(level.local_spread) for level in point.levels]

    def eliminated(self, nest: Nest, point: WhitenedPoint, to_columns: np.ndarray) -> Elimination:
        """A nest of `whitened_design` at this point, in its local frames and with C times `to_columns`."""
        frames, factors = self.local(point)
        return Elimination(nest.transformed(frames, to_columns).rows, factors=factors)


def with_residual(point: WhitenedPoint, response: float = 1.0) -> np.ndarray:
    """The matrix from a nest's C to the mean's columns and the residual, in units of the noise."""
    q = len(point.mean)
    return np.column_stack([np.eye(q + 1, q), np.append(-point.mean, response)]) / np.sqrt(point.noise_var)


def argument_jacobian(point: WhitenedPoint) -> np.ndarray:
    """The derivatives of φ's arguments, the covariances over σ² and w, in an Expansion's coordinates."""
    q, cov, jacobian = len(point.mean), point.layout.cov, np.eye(point.size, k=len(point.mean))
    jacobian[-q - 1 : -1], jacobian[-1, -1] = -np.eye(q, point.size), -0.5
    jacobian[: -q - 1, -1] = -point.local_theta[cov]
    return jacobian


def whitened_design(
    means: Sequence[MeanSpace], spaces: Sequence[RandomSpace]
) -> Callable[[Batch], np.ndarray]:
    """A design for `make_nest`: the bases as they are, then each mean's whitened columns and residual."""
    bases, n_random = [space.basis for space in spaces], sum(space.basis.size for space in spaces)
    whiten = block_diagonal([mean.transform(mean.design.size + 1) for mean in means])
    of_values = n_random + np.cumsum([mean.design.size + 1 for mean in means]) - 1

    def design(batch: Batch) -> np.ndarray:
        columns = joint_design(bases, [mean.design for mean in means], batch, spare=len(means))
        columns[..., n_random:] = on_right(columns[..., n_random : -len(means)], whiten)
        columns[..., of_values] += batch.value[..., None]
        return columns

    return design
