"""The plain, immutable pieces that a fit is made of."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxmixed.data.observations import Columns
from jaxmixed.data.time_axis import TimeAxis
from jaxmixed.vech import congruence


def read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True, eq=False)
class Convergence:
    """How the optimization went."""

    method: str
    converged: bool
    gain: float  # log-likelihood that a Newton step from the result would still gain
    trace: np.ndarray  # the maximized objective, at the start and after each step

    @property
    def steps(self) -> int:
        return len(self.trace) - 1

    @property
    def message(self) -> str:
        taken = f"{self.steps} step{'s' * (self.steps != 1)} (method {self.method!r})"
        if self.converged:
            return f"Reached a maximum in {taken}."
        remedy = (
            "Raise max_steps or try a smaller model"
            if self.method in ("auto", "newton")
            else "Raise max_steps or use method='auto'"
        )
        return (
            f"Stopped short of a maximum after {taken}, with about "
            f"{self.gain:.2g} in log-likelihood still to gain. {remedy}."
        )


@dataclass(frozen=True, eq=False)
class Estimates:
    """In the user's units and the paper's basis."""

    mean_coef: np.ndarray  # (q,)
    mean_root: np.ndarray  # (q, q): the covariance of β is mean_root mean_rootᵀ
    cov_factor: np.ndarray  # (m, m): Γ = cov_factor cov_factorᵀ
    noise_var: float
    fitted_rank: int


@dataclass(frozen=True, eq=False)
class Information:
    """I(θ) in well-conditioned local coordinates, with the maps from those to the user's."""

    local: np.ndarray
    mean_frame: np.ndarray
    cov_frame: np.ndarray

    def in_user_units(self, noise_var: float) -> np.ndarray:
        q = len(self.mean_frame)
        to_local = np.zeros_like(self.local)
        to_local[:q, :q] = np.linalg.inv(self.mean_frame)
        to_local[q:-1, q:-1] = congruence(np.linalg.inv(self.cov_frame))
        to_local[-1, -1] = 1 / noise_var
        information = to_local.T @ self.local @ to_local
        return (information + information.T) / 2


@dataclass(frozen=True, eq=False)
class Description:
    """What a fit keeps about its data even without the rows. Nothing here is about one subject."""

    columns: Columns
    axis: TimeAxis
    n_subjects: int
    n_obs: int
    n_dropped: int
    spanned: np.ndarray  # (m, m) booleans: some subject is seen under both of two random basis functions
    unidentified: int  # directions of Γ about which the data say nothing
