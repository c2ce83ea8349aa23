"""Newton's method on the profile likelihood of a noise model's own parameters.

They change the rows' weights, which the compressed data hold fixed. So each value is a whole fit, started
from the nearest one, and the derivatives are central differences.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from jaxmixed.core.trust_region import QuadraticModel, Trial, descend
from jaxmixed.estimation.problem import units
from jaxmixed.estimation.solvers.solution import Solution
from jaxmixed.model.model import Model
from jaxmixed.model.noise import ParametricNoise
from jaxmixed.model.params import FactoredParams

SPACING, MAX_STEPS = 1e-3, 50

Estimator = Callable[[Model, FactoredParams | None], tuple[Solution, int]]


class _Profile(NamedTuple):
    model: Model
    found: tuple[Solution, int]
    theta: np.ndarray
    value: float  # minus the maximized objective
    quadratic: QuadraticModel


def with_best_noise(
    estimator: Estimator, model: Model, start: FactoredParams | None
) -> tuple[Model, tuple[Solution, int]]:
    """The model with its noise's parameters estimated, if it has any, and what `estimator` finds for it."""
    if not isinstance(noise := model.noise, ParametricNoise):
        return model, estimator(model, start)

    def profile(theta: np.ndarray, near: FactoredParams | None) -> _Profile:
        own = replace(model, noise=noise.at(theta))
        found = estimator(own, near)
        steps, near = SPACING * np.eye(len(theta)), _params(found[0])

        def value(step: np.ndarray) -> float:
            return -estimator(replace(model, noise=noise.at(theta + step)), near)[0].user_trace[-1]

        gradient = np.array([value(a) - value(-a) for a in steps]) / (2 * SPACING)
        second = [[value(a + b) - value(a - b) - value(b - a) + value(-a - b) for a in steps] for b in steps]
        quadratic = QuadraticModel(gradient, np.array(second) / (2 * SPACING) ** 2)
        return _Profile(own, found, theta, -found[0].user_trace[-1], quadratic)

    def attempt(at: _Profile, radius: float) -> tuple[_Profile, Trial]:
        step = at.quadratic.step(radius)
        new = profile(at.theta + step, _params(at.found[0]))
        return new, Trial(np.linalg.norm(step), at.quadratic.decrease(step), at.value - new.value)

    def done(at: _Profile) -> bool:
        return next(attempts) == MAX_STEPS or at.quadratic.decrement < at.found[0].limit / 100

    attempts = count()
    best = descend(profile(np.array(noise.theta), start), attempt, done, smallest=SPACING / 100)
    solution, unidentified = best.found
    return best.model, (replace(solution, gain=solution.gain + best.quadratic.decrement), unidentified)


def _params(solution: Solution) -> FactoredParams:
    return units.to_user(solution.objective.problem, solution.point)
