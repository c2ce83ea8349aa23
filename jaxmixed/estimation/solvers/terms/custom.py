"""The user's own penalty: a JAX function of the parameters, in the user's units and the paper's basis."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmixed.core.compressed import Compressed
from jaxmixed.core.params import Array, Params, from_vector
from jaxmixed.core.vech import vech_indices
from jaxmixed.errors import DataError
from jaxmixed.estimation.problem import units
from jaxmixed.estimation.problem.point import Expansion
from jaxmixed.estimation.problem.problem import Problem
from jaxmixed.estimation.solvers.terms.term import Term
from jaxmixed.runtime.threads import own_jax


class UserUnits(NamedTuple):
    """The linear map from a solver's parameters, which may be padded, to the user's."""

    mean_origin: Array
    mean_frame: Array
    cov_frame: Array
    noise_unit: Array

    @classmethod
    def of(cls, problem: Problem) -> UserUnits:
        frames = units.mean_frame(problem), units.cov_frame(problem)
        return cls(units.mean_origin(problem), *frames, np.float64(units.noise_unit(problem)))

    def __call__(self, params: Params) -> Params:
        q, m = len(self.mean_frame), len(self.cov_frame)
        return Params(
            self.mean_origin + self.mean_frame @ params.mean_coef[:q],
            self.cov_frame @ params.random_cov[:m, :m] @ self.cov_frame.T,
            self.noise_unit * params.noise_var,
        )


class CustomPenalty(Term):
    """2 × function(parameters), so that l − function is maximized."""

    may_have_kinks: ClassVar[bool] = True
    rules_out_bic_i: ClassVar[str] = "a custom penalty"

    def __init__(self, function: Callable[[Params], Any]) -> None:
        self.function = function
        # Compiled for this fit alone: by the next one, values that the function closes over may have changed.
        self._derivatives = jax.jit(self._to_second_order)
        self._started = False

    def padded(self, problem: Problem) -> UserUnits:
        return UserUnits.of(problem)

    def traced(self, arrays: UserUnits, params: Params, data: Compressed) -> Array:
        return self._deviance(params, arrays)

    def _deviance(self, params: Params, to_user: UserUnits) -> Array:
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
        def slope(theta: Array) -> tuple[Array, tuple[Array, Array]]:
            m = len(to_user.cov_frame)
            value, gradient = jax.value_and_grad(lambda at: self._deviance(from_vector(at, m), to_user))(
                theta
            )
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(theta)
        return value, gradient, hessian

    def expand(self, problem: Problem, so_far: Expansion) -> Expansion:
        point, to_user = so_far.point, UserUnits.of(problem)
        local = to_user._replace(
            cov_frame=to_user.cov_frame @ point.frame, noise_unit=to_user.noise_unit * point.noise_var
        )
        theta = point.layout.join(point.mean, np.diag(point.local_spread**2)[vech_indices(problem.m)], 1.0)
        try:
            with own_jax(problem.sample.cluster.devices):
                value, gradient, hessian = (np.asarray(part) for part in self._derivatives(theta, local))
        except DataError:
            raise
        except Exception as error:
            raise DataError(
                f"JAX could not differentiate penalty ({type(error).__name__}: "
                f"{str(error).partition(chr(10))[0]}). It takes one core.Params, with fields mean_coef, "
                "random_cov and noise_var; write it with jax.numpy, and jnp.where in place of if."
            ) from error
        if not self._started:
            _refuse_not_finite(value, gradient, hessian)
            self._started = True
        return Expansion(point, float(value), gradient, hessian)


def _refuse_not_finite(value: np.ndarray, gradient: np.ndarray, hessian: np.ndarray) -> None:
    """For the start values only. Later, a point where the penalty is not finite is just a step too far."""
    if not np.isfinite(value):
        raise DataError(f"penalty is {value / 2} at the start values. Give a start at which it is finite.")
    if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
        raise DataError(
            "The derivatives of penalty are not finite at the start values, as with a square root or a norm "
            "at zero, or repeated eigenvalues. Smooth it there, or give another start."
        )
