"""The damped Newton step and its trust region, for every solver. `xp` is numpy or jax.numpy."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import lax

from jaxmixed.core.params import Array
from jaxmixed.runtime.lazy import lazy

Iterate = TypeVar("Iterate")

# Curvature below this share of a typical one is a flat direction, such as an entry of Γ that no data see.
FLAT = 1e-10
FIRST_RADIUS, SMALLEST_RADIUS = 1.0, 1e-12


def damped_step(
    gradient: Array, curvatures: Array, radius: Array, flat: Array, saddle: Array, xp: Any = np
) -> Array:
    """Newton's step with absolute curvatures, damped to a length of about `radius`.

    Args:
        gradient: Along the Hessian's eigenvectors, as the result is.
        curvatures: The Hessian's eigenvalues, in rising order.
        flat: Added to each absolute curvature.
        saddle: A curvature below this is negative by more than rounding.
    """
    sizes = xp.abs(curvatures) + flat

    def too_long(state: tuple[Array, Array, Array]) -> Array:
        return (state[0] < 30) & (state[2] @ state[2] > (1.05 * radius) ** 2)

    def damp(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, damping, step = state
        squared = step @ step
        damping = damping + (squared**0.5 / radius - 1) * squared / (step @ (step / (sizes + damping)))
        return count + 1, damping, -gradient / (sizes + damping)

    step = (_while if xp is np else lax.while_loop)(too_long, damp, (0, 0 * sizes[0], -gradient / sizes))[2]
    # At a saddle the gradient is zero, so Newton's step alone would stay there.
    escape = xp.where(
        curvatures[0] < saddle, xp.minimum(radius / 2, 2 * (sizes[0] / sizes.max()) ** 0.5), 0.0
    )
    return xp.concatenate([xp.copysign(xp.maximum(xp.abs(step[:1]), escape), step[:1]), step[1:]])


def _while(condition: Callable[[Any], Any], body: Callable[[Any], Any], state: Any) -> Any:
    while condition(state):
        state = body(state)
    return state


class Trial(NamedTuple):
    """What came of one step."""

    length: Array
    expected: Array  # the decrease that the quadratic model predicted
    achieved: Array  # the actual decrease; −inf or NaN where the objective is not finite
    closer: Array = False  # the value is inexact, but the new gradient shows that the minimum is nearer
    below_rounding: Array = False  # the value cannot tell such a step from none, so only `closer` counts

    def verdict(self, xp: Any = np) -> tuple[Array, Array, Array]:
        """Whether the step is accepted, whether it was good, and whether it was poor."""
        fell = (self.achieved > 0) & xp.logical_not(self.below_rounding)
        good = self.closer | (fell & (self.achieved > 0.7 * self.expected))
        fair = good | (fell & (self.achieved > 0.25 * self.expected))
        return self.closer | fell, good, xp.logical_not(fair)

    def next_radius(self, radius: Array, xp: Any = np) -> Array:
        _, good, poor = self.verdict(xp)
        return xp.where(poor, self.length / 2.5, xp.maximum(radius, xp.where(good, 2 * self.length, 0.0)))


def descend(
    start: Iterate,
    attempt: Callable[[Iterate, float], tuple[Iterate, Trial]],
    done: Callable[[Iterate], bool],
    radius: float = FIRST_RADIUS,
    smallest: float = SMALLEST_RADIUS,
) -> Iterate:
    """The trust-region loop on the host. `attempt(at, radius)` tries one step, and `done(at)` ends the loop.

    It also ends when the radius falls to `smallest`, or when a step too small for the value to judge fails.
    """
    at = start
    while radius > smallest and not done(at):
        reached, trial = attempt(at, radius)
        if trial.verdict()[0]:
            at = reached
        elif trial.below_rounding:
            break
        radius = float(trial.next_radius(radius))
    return at


class QuadraticModel:
    """A gradient and a Hessian on the host. Near a minimum it needs no eigendecomposition."""

    def __init__(self, gradient: np.ndarray, hessian: np.ndarray, typical: float = np.inf) -> None:
        """A typical curvature is the largest one, or `typical` if that is less and rounding allows."""
        self.gradient, self.hessian = gradient, hessian
        largest = float(np.abs(hessian.diagonal()).max(initial=0))
        self.floor = FLAT * float(np.clip(typical, 1e-4 * largest, largest))
        # With the gradient as its last row, the Cholesky factor gives `decrement`.
        size = len(gradient)
        self._bordered = np.zeros((size + 1, size + 1))
        self._bordered[:-1, :-1], self._bordered[-1, :-1] = hessian, gradient
        self._bordered.ravel()[:: size + 2] += self.floor
        self._bordered[-1, -1] = 1e300  # it only keeps the last pivot positive

    @lazy
    def _white_gradient(self) -> np.ndarray | None:
        """None unless the Hessian is positive definite. This is ten times cheaper than `_spectrum`."""
        try:
            return np.linalg.cholesky(self._bordered)[-1, :-1]
        except np.linalg.LinAlgError:
            return None

    @lazy
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        curvatures, directions = np.linalg.eigh(self.hessian)
        return curvatures, directions, self.gradient @ directions

    @lazy
    def decrement(self) -> float:
        """An estimate of how far the value is above the nearest minimum."""
        if (white := self._white_gradient) is not None:
            return float(white @ white) / 2
        curvatures, _, gradient = self._spectrum
        along_gradient = np.sum(gradient**2 / (np.abs(curvatures) + self.floor)) / 2
        # Along a negative curvature c the objective is c t²/2 + h t⁴/2; h = 1 is one subject's information.
        return float(along_gradient + np.sum(np.minimum(curvatures, 0) ** 2) / 8)

    def step(self, radius: float) -> np.ndarray:
        """The damped Newton step, no longer than about `radius`."""
        if self._white_gradient is not None:
            step = -np.linalg.solve(self._bordered[:-1, :-1], self.gradient)
            if step @ step <= radius**2:
                return step
        curvatures, directions, gradient = self._spectrum
        return directions @ damped_step(gradient, curvatures, radius, self.floor, -self.floor)

    def decrease(self, step: np.ndarray) -> float:
        """What the model expects `step` to take off the value."""
        return -float(step @ (self.gradient + self.hessian @ step / 2))
