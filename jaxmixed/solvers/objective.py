"""What is minimized: the deviance plus any penalties, over covariances of at most a given rank."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from jaxmixed.problem.point import Expansion, Point
from jaxmixed.problem.problem import Problem

# Given the problem and the deviance's expansion at a point, a term returns its own expansion there.
Term = Callable[[Problem, Expansion], Expansion]


@dataclass(frozen=True)
class State:
    deviance: Expansion
    total: Expansion  # with the terms added

    @property
    def point(self) -> Point:
        return self.deviance.point


@dataclass(frozen=True, eq=False)
class Objective:
    problem: Problem
    rank: int
    terms: tuple[Term, ...] = ()

    def at(self, point: Point) -> State:
        total = deviance = self.problem.expand(point)
        for term in self.terms:
            total = total + term(self.problem, deviance)
        return State(deviance, total)
