"""What is minimized: the deviance plus any penalties, over covariances of at most a given rank."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxmixed.estimation.problem.point import Expansion, WhitenedPoint
from jaxmixed.estimation.problem.problem import Problem
from jaxmixed.estimation.solvers.terms.term import Term


@dataclass(frozen=True)
class State:
    deviance: Expansion
    total: Expansion  # with the terms added

    @property
    def point(self) -> WhitenedPoint:
        return self.deviance.point


@dataclass(frozen=True, eq=False)
class Objective:
    problem: Problem
    rank: int
    terms: tuple[Term, ...] = ()

    def at(self, point: WhitenedPoint) -> State:
        total = deviance = self.problem.expand(point)
        for term in self.terms:
            total = total + term.expand(self.problem, total)
        return State(deviance, total)

    @property
    def shrinks_mean(self) -> bool:
        return any(term.shrinks_mean for term in self.terms)

    @property
    def shrinks_cov(self) -> bool:
        return any(term.shrinks_cov for term in self.terms)

    def with_terms(self, expected: np.ndarray, point: WhitenedPoint) -> np.ndarray:
        """The deviance's expected Hessian with those of the terms added."""
        for term in self.terms:
            expected = expected + term.expected_hessian(point)
        return expected
