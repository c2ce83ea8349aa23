"""The plain, immutable pieces that a fit is made of."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxmixed.core.linalg import block_diagonal
from jaxmixed.core.theta import VARIANCES, theta_layout
from jaxmixed.core.vech import congruence, vech_positions
from jaxmixed.data.observations import Columns
from jaxmixed.data.time_axis import TimeAxis
from jaxmixed.notes import Note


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
    def notes(self) -> list[Note]:
        return [] if self.converged else [Note("not_converged", self.message)]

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
class Information:
    """I(θ) in well-conditioned local coordinates, with the maps from those to the user's."""

    local: np.ndarray
    mean_frame: np.ndarray
    cov_frame: np.ndarray
    within_frame: np.ndarray | None = None

    @property
    def frames(self) -> tuple[np.ndarray, ...]:
        """Of each level."""
        return (self.cov_frame,) if self.within_frame is None else (self.cov_frame, self.within_frame)

    def in_user_units(self, noise_var: float) -> np.ndarray:
        layout = theta_layout(len(self.mean_frame))
        to_local = np.zeros_like(self.local)
        to_local[layout.mean_block] = np.linalg.inv(self.mean_frame)
        to_local[layout.cov_block] = block_diagonal(
            [congruence(np.linalg.inv(frame)) for frame in self.frames]
        )
        to_local[layout.noise_block] = 1 / noise_var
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
    n_within: int | None = None  # the inner curves of all subjects


@dataclass(frozen=True, eq=False)
class VarianceErrors:
    """The errors in (vech D, τ) of `posterior.correction` are `root @ e − shortfall`, for e ~ N(0, I)."""

    root: np.ndarray  # (r, r)
    shortfall: np.ndarray  # (r,)
    mean_excess: np.ndarray  # (q, q): to add to the covariance of β, in units of `mean_root`
    mean_slopes: np.ndarray  # (r, q, q): that covariance's change with each e, likewise; or (0, q, q)

    @cached_property
    def sandwich(self) -> np.ndarray:
        """(m², m²): takes a flattened P to the expectation of D P D."""
        return expected_sandwich(self.root)


def expected_sandwich(root: np.ndarray) -> np.ndarray:
    m = int(np.sqrt(2 * VARIANCES.n_cov(len(root))))
    at = vech_positions(m)
    return (root @ root.T)[at[:, None, :, None], at[None, :, None, :]].reshape(m * m, m * m)


@dataclass(frozen=True, eq=False)
class Weighing:
    """What a robust fit made of its rows, and held fixed while it maximized."""

    trust: np.ndarray  # (N,)
    scales: np.ndarray  # (n,)


@dataclass(frozen=True, eq=False)
class RowSummaries:
    """What a file holds in place of a pass over the rows, since it may lack them."""

    reach: np.ndarray
    errors: VarianceErrors | None
    shape: tuple[np.ndarray, np.ndarray] | None = None  # the fields of `posterior.reference_shape`
