"""The user's own penalty: a JAX function of the parameters, in the user's units and the fit's bases."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from jaxmixed.core.compressed import Compressed
from jaxmixed.core.local_model import second_order
from jaxmixed.core.params import Array, NestedParams, Params, from_vector
from jaxmixed.errors import DataError
from jaxmixed.estimation.problem import units
from jaxmixed.estimation.problem.one_level import KernelProblem
from jaxmixed.estimation.problem.point import Expansion
from jaxmixed.estimation.problem.problem import Problem
from jaxmixed.estimation.solvers.terms.term import Term
from jaxmixed.model.penalty import PenaltyProgram
from jaxmixed.runtime.threads import own_jax


class UserUnits(NamedTuple):
    """The linear map from a solver's parameters, which may be padded, to the user's."""

    mean_origin: Array
    mean_frame: Array
    cov_frames: list[Array]  # of each level
    noise_unit: Array

    @classmethod
    def of(cls, problem: Problem) -> UserUnits:
        frames = [units.cov_frame(problem, level) for level in range(len(problem.spaces))]
        noise_unit = np.float64(units.noise_unit(problem))
        return cls(units.mean_origin(problem), units.mean_frame(problem), frames, noise_unit)

    def __call__(self, params: Params | NestedParams) -> Params | NestedParams:
        mean, *covariances, noise_var = params
        pairs = zip(self.cov_frames, covariances, strict=True)
        kind: Any = type(params)
        return kind(
            self.mean_origin + self.mean_frame @ mean[: len(self.mean_frame)],
            *(frame @ cov[: len(frame), : len(frame)] @ frame.T for frame, cov in pairs),
            self.noise_unit * noise_var,
        )


class CustomPenalty(Term):
    """2 × function(parameters), so that l − function is maximized."""

    may_have_kinks: ClassVar[bool] = True
    rules_out_bic_i: ClassVar[str] = "a custom penalty"

    def __init__(self, penalty: Partial) -> None:
        """`penalty` is a `frozen_penalty`."""
        (self._numbers,), self._started = penalty.args, False
        self.traced, self._derivatives = _forms(penalty.func)  # type: ignore[method-assign]

    def padded(self, problem: KernelProblem) -> tuple[UserUnits, list[Array]]:
        return UserUnits.of(problem), self._numbers

    def expand(self, problem: Problem, so_far: Expansion) -> Expansion:
        point, to_user = so_far.point, UserUnits.of(problem)
        local = to_user._replace(
            cov_frames=units.local_frames(problem, point), noise_unit=to_user.noise_unit * point.noise_var
        )
        theta = point.with_family(None).local_theta  # under a family the penalty sees a constant σ² of 1
        with own_jax(problem.sample.cluster.devices):
            value, gradient, hessian = map(np.asarray, self._derivatives(theta, local, self._numbers))
        if not self._started:
            _refuse_not_finite(value, gradient, hessian)
            self._started = True
        return Expansion(point, float(value), *map(point.layout.from_normal, (gradient, hessian)))


@lru_cache(maxsize=8)
def _forms(program: PenaltyProgram) -> tuple[Callable, Callable]:
    """The term for optax, and its compiled expansion. All fits with this program share them."""

    def traced(arrays: tuple[UserUnits, list[Array]], params: Any, data: Compressed | None) -> Array:
        to_user, numbers = arrays
        return 2 * program(numbers, to_user(params))

    def expansion(theta: Array, to_user: UserUnits, numbers: list[Array]) -> tuple[Array, Array, Array]:
        sizes = [len(frame) for frame in to_user.cov_frames]
        return second_order(lambda at: traced((to_user, numbers), from_vector(at, *sizes), None), theta)

    return traced, jax.jit(expansion)


def _refuse_not_finite(value: np.ndarray, gradient: np.ndarray, hessian: np.ndarray) -> None:
    """Refuse a start where the penalty is not finite. Later, such a point is just a step too far."""
    if not np.isfinite(value):
        raise DataError(f"penalty is {value / 2} at the start values. Give a start at which it is finite.")
    if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
        raise DataError(
            "The derivatives of penalty are not finite at the start values, as with a square root or a norm "
            "at zero, or repeated eigenvalues. Smooth it there, or give another start."
        )
