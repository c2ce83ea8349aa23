"""What solvers and criteria ask of anything that is added to the deviance."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxmixed.core.compressed import Compressed
from jaxmixed.core.params import Array, Params
from jaxmixed.estimation.problem.one_level import KernelProblem
from jaxmixed.estimation.problem.point import Expansion, WhitenedPoint
from jaxmixed.estimation.problem.problem import Problem

LOG_2PI = float(np.log(2 * np.pi))


class Prior(NamedTuple):
    """A penalty read as a normal prior, for Laplace's approximation."""

    log_det: float = 0.0  # of its precision over 2π, on the standard scale
    n_mean: int = 0  # the directions of β that it covers
    n_cov: int = 0  # and those of Γ


class Term(ABC):
    """A penalty, a prior or REML's determinant, as `expand` for Newton's method and as `traced` for optax.

    Tests compare the two. Deriving the first from the second would cost every penalized fit a compilation.
    A term that optax never meets needs only the first.
    """

    shrinks_mean: ClassVar[bool] = False  # then β counts by its effective number of parameters
    shrinks_cov: ClassVar[bool] = False  # likewise Γ and σ²
    may_have_kinks: ClassVar[bool] = False
    rules_out_bic_i: ClassVar[str] = ""  # the term's name in the note that says so

    @abstractmethod
    def expand(self, problem: Problem, so_far: Expansion) -> Expansion:
        """The term at `so_far.point`; `so_far` is the deviance with the terms before this one."""

    def padded(self, problem: KernelProblem) -> Any:
        """The arrays that `traced` needs, padded like the kernel's."""
        raise TypeError(f"{type(self).__name__} has no form for optax.")

    def traced(self, arrays: Any, params: Params, data: Compressed) -> Array:
        """The term's value in JAX, at padded, whitened parameters. If static, fits share its compilation."""
        raise TypeError(f"{type(self).__name__} has no form for optax.")

    def expected_hessian(self, point: WhitenedPoint) -> np.ndarray | float:
        """What the term adds to the deviance's, in an Expansion's coordinates."""
        return 0.0

    def prior(self, problem: Problem) -> Prior:
        return Prior()

    def in_loglik(self, problem: Problem, total: Expansion) -> float:
        """What it adds to the reported log-likelihood. A penalty adds nothing."""
        return 0.0

    def change_of_units(self, problem: Problem) -> float:
        """What minus half the term gains from the solver's coordinates to the user's."""
        return 0.0
