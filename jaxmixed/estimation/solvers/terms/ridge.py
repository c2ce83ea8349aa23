"""The roughness penalty on the mean."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jaxmixed.core.compressed import Compressed
from jaxmixed.core.linalg import log_volume
from jaxmixed.core.params import Array, Params
from jaxmixed.estimation.problem.one_level import KernelProblem
from jaxmixed.estimation.problem.point import Expansion, WhitenedPoint
from jaxmixed.estimation.problem.problem import Problem
from jaxmixed.estimation.problem.sample import Sample
from jaxmixed.estimation.problem.spaces import MeanSpace
from jaxmixed.estimation.solvers.terms.term import LOG_2PI, Prior, Term
from jaxmixed.model.design import MeanDesign

ALIASED_SD = 3.0  # in standard deviations of the values


@dataclass(frozen=True, eq=False)
class Ridge(Term):
    """‖weight b + offset‖², elementwise: the mean penalty, in coordinates that make it diagonal."""

    weight: np.ndarray
    offset: np.ndarray

    shrinks_mean: ClassVar[bool] = True

    @classmethod
    def zero(cls, q: int) -> Ridge:
        return cls(np.zeros(q), np.zeros(q))

    def expand(self, problem: Problem, so_far: Expansion) -> Expansion:
        point, residual = so_far.point, self.weight * so_far.point.mean + self.offset
        derivatives = 2 * self.weight * residual, np.diag(2 * self.weight**2)
        return Expansion.in_block(point, point.layout.mean, residual @ residual, *derivatives)

    def padded(self, problem: KernelProblem) -> tuple[np.ndarray, np.ndarray]:
        spare = (0, problem.shape.mean - 1 - problem.q)
        return np.pad(self.weight, spare), np.pad(self.offset, spare)

    @staticmethod
    def traced(arrays: tuple[Array, Array], params: Params, data: Compressed) -> Array:
        weight, offset = arrays
        return jnp.sum((weight * params.mean_coef + offset) ** 2)

    def expected_hessian(self, point: WhitenedPoint) -> np.ndarray:
        return point.layout.embedded(point.layout.mean, np.diag(2 * self.weight**2))

    def prior(self, problem: Problem) -> Prior:
        n_mean = int(np.count_nonzero(self.weight))
        directions = np.linalg.inv(problem.mean.whiten)[:n_mean]
        log_det = 2 * (np.log(self.weight[:n_mean]).sum() + log_volume(directions.T)) - n_mean * LOG_2PI
        return Prior(float(log_det), n_mean=n_mean)


def aliased_root(sample: Sample, design: MeanDesign) -> np.ndarray:
    """The root of a wide prior on each coefficient that no row determines. It changes nothing estimable."""
    places = [j for j, _ in design.aliases]
    return np.eye(design.size)[places] / (ALIASED_SD * sample.scale * np.sqrt(sample.n_subjects))


def with_ridge(sample: Sample, space: MeanSpace, root: np.ndarray) -> tuple[MeanSpace, Ridge]:
    """Rotate and recentre `space` for the penalty n ‖root β‖², so that even a huge one loses no digits."""
    root = np.sqrt(sample.n_subjects) * root
    left, singular_values, right = np.linalg.svd(root @ space.whiten * sample.scale)
    # Built-in penalties ignore constants; the rounding of that zero must not meet a large offset.
    on_constant = root @ space.design.constant
    on_constant[np.abs(on_constant) < 1e-11 * np.abs(root).sum(axis=1)] = 0
    unpenalized = (0, space.design.size - len(root))
    weight = np.pad(singular_values, unpenalized)
    offset = np.pad((sample.offset * on_constant + sample.scale * root @ space.centre) @ left, unpenalized)
    precision = sample.n_subjects / space.residual_var
    shrunk = offset / (precision + weight**2)
    whiten = space.whiten @ right.T
    centre = space.centre - whiten @ (weight * shrunk)
    return replace(space, whiten=whiten, centre=centre), Ridge(weight, precision * shrunk)
