"""The user's own penalty: a JAX function of the parameters, in the user's units and the paper's basis."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmixed.core.compressed import Compressed
from jaxmixed.core.local_model import second_order
from jaxmixed.core.params import Array, NestedParams, Params, from_vector
from jaxmixed.errors import DataError
from jaxmixed.estimation.problem import units
from jaxmixed.estimation.problem.one_level import KernelProblem
from jaxmixed.estimation.problem.point import Expansion
from jaxmixed.estimation.problem.problem import Problem
from jaxmixed.estimation.solvers.terms.term import Term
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

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function
        # Compiled for this fit alone: by the next one, values that the function closes over may have changed.
        self._derivatives = jax.jit(self._to_second_order)
        self._started = False

    def padded(self, problem: KernelProblem) -> UserUnits:
        return UserUnits.of(problem)

    def traced(self, arrays: UserUnits, params: Params, data: Compressed) -> Array:
        return self._deviance(params, arrays)

    def _deviance(self, params: Params | NestedParams, to_user: UserUnits) -> Array:
        value = self.function(to_user(params))
        if not isinstance(value, jax.Array | np.ndarray | np.number | float | int):
            raise DataError(f"penalty must return one number, not a {type(value).__name__}.")
        value = jnp.asarray(value)
        if value.shape != ():
            raise DataError(
                f"penalty must return one number, not an array of shape {value.shape}. Add up its entries "
                "with jnp.sum."
            )
        if value.dtype.kind in "bc":
            raise DataError(f"penalty must return a real number, not a {value.dtype}.")
        return 2 * value.astype(np.float64)

    def _to_second_order(self, theta: Array, to_user: UserUnits) -> tuple[Array, Array, Array]:
        sizes = [len(frame) for frame in to_user.cov_frames]
        return second_order(lambda at: self._deviance(from_vector(at, *sizes), to_user), theta)

    def expand(self, problem: Problem, so_far: Expansion) -> Expansion:
        point, to_user = so_far.point, UserUnits.of(problem)
        local = to_user._replace(
            cov_frames=units.local_frames(problem, point), noise_unit=to_user.noise_unit * point.noise_var
        )
        theta = point.with_family(None).local_theta  # under a family the penalty sees a constant σ² of 1
        try:
            with own_jax(problem.sample.cluster.devices):
                value, gradient, hessian = (np.asarray(part) for part in self._derivatives(theta, local))
        except DataError:
            raise
        except Exception as error:
            kind = NestedParams if len(point.levels) > 1 else Params
            raise DataError(
                f"JAX could not differentiate penalty ({type(error).__name__}: "
                f"{str(error).partition(chr(10))[0]}). It takes one core.{kind.__name__}, with fields "
                f"{', '.join(kind._fields)}; write it with jax.numpy, and jnp.where in place of if."
            ) from error
        if not self._started:
            _refuse_not_finite(value, gradient, hessian)
            self._started = True
        return Expansion(point, float(value), *map(point.layout.from_normal, (gradient, hessian)))


def _refuse_not_finite(value: np.ndarray, gradient: np.ndarray, hessian: np.ndarray) -> None:
    """Refuse a start where the penalty is not finite. Later, such a point is just a step too far."""
    if not np.isfinite(value):
        raise DataError(f"penalty is {value / 2} at the start values. Give a start at which it is finite.")
    if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
        raise DataError(
            "The derivatives of penalty are not finite at the start values, as with a square root or a norm "
            "at zero, or repeated eigenvalues. Smooth it there, or give another start."
        )
