"""What is minimized: the deviance plus any penalties, over covariances of at most a given rank."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from jaxmixed.problem.point import Expansion, Point
from jaxmixed.problem.problem import Problem


class Term(Protocol):
    """Something added to the deviance."""

    def expand(self, problem: Problem, so_far: Expansion) -> Expansion:
        """The term at `so_far.point`; `so_far` is the deviance with the terms before this one."""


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
            total = total + term.expand(self.problem, total)
        return State(deviance, total)
