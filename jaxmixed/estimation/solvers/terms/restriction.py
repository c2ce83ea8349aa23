"""REML's determinant."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmixed.core.compressed import Compressed
from jaxmixed.core.elementwise import decorrelate, inverse_factor
from jaxmixed.core.linalg import inverse_root
from jaxmixed.core.params import Array, Params
from jaxmixed.estimation.problem import units
from jaxmixed.estimation.problem.one_level import KernelProblem
from jaxmixed.estimation.problem.point import Expansion
from jaxmixed.estimation.problem.problem import Problem
from jaxmixed.estimation.problem.sample import Sample
from jaxmixed.estimation.solvers.terms.ridge import ALIASED_SD, Ridge
from jaxmixed.estimation.solvers.terms.term import LOG_2PI, Term
from jaxmixed.model.design import MeanDesign


@dataclass(frozen=True, eq=False)
class Restriction(Term):
    """log|C / 2π|, with the mean's penalty included in C: what integrating β out adds to the deviance."""

    ridge: Ridge | None

    rules_out_bic_i: ClassVar[str] = "REML"

    def expand(self, problem: Problem, so_far: Expansion) -> Expansion:
        q, point = problem.q, so_far.point
        root = inverse_root(so_far.mean_hessian / 2)
        first, second = problem.precision_derivatives(point, root)
        flat = first.reshape(q * q, -1)
        value = -2 * np.linalg.slogdet(root)[1] - q * LOG_2PI
        return Expansion.in_block(
            point, point.layout.variances, value, np.trace(first), second - flat.T @ flat
        )

    def padded(self, problem: KernelProblem) -> tuple[np.ndarray, np.ndarray]:
        """1 for each real entry of b, and the ridge's weights."""
        weight = (self.ridge or Ridge.zero(problem.q)).padded(problem)[0]
        return (np.arange(len(weight)) < problem.q).astype(np.float64), weight

    @staticmethod
    def traced(arrays: tuple[Array, Array], params: Params, data: Compressed) -> Array:
        real, weight = arrays
        precision = mean_precision(params, data) + jnp.diag(weight**2)
        padded = jnp.outer(real, real) * precision / (2 * np.pi) + jnp.diag(1 - real)
        return jnp.sum(jnp.log(inverse_factor(padded)[0]))

    def in_loglik(self, problem: Problem, total: Expansion) -> float:
        log_det = float(np.linalg.slogdet(units.mean_root(problem, total))[1])
        return log_det + problem.q * LOG_2PI / 2 - of_aliases(problem.sample, problem.mean.design)

    def change_of_units(self, problem: Problem) -> float:
        sample, mean = problem.sample, problem.mean
        return mean.log_det + problem.q * float(np.log(sample.scale)) - of_aliases(sample, mean.design)


def of_aliases(sample: Sample, design: MeanDesign) -> float:
    """What the priors of aliased coefficients add. Other programs drop those columns."""
    each = float(np.log(ALIASED_SD * sample.scale)) + LOG_2PI / 2
    return len(design.aliases) * each


def mean_precision(params: Params, data: Compressed) -> Array:
    """Σ Fᵀ W⁻¹ F. As a Hessian of the likelihood, its gradient would be a costly third derivative."""

    @jax.checkpoint
    def of_block(block: tuple[Array, Array]) -> Array:
        pivots, white = decorrelate(block[0], params.random_cov / params.noise_var, block[1][:, :-1])
        return jnp.tensordot(white, white / pivots[:, None], ((0, 2), (0, 2)))

    subjects = jax.lax.map(of_block, (data.blocks.random, data.blocks.mean)).sum(axis=0)
    return (subjects + data.leftover[:-1, :-1]) / params.noise_var
