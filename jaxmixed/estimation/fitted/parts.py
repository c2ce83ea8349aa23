"""The plain, immutable pieces that a fit is made of."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxmixed.core.linalg import block_diagonal
from jaxmixed.core.vech import congruence
from jaxmixed.data.observations import Columns
from jaxmixed.data.time_axis import TimeAxis
from jaxmixed.notes import Note

MOST_IN_DOUBLE_PRECISION = 4096  # entries
# In place of a method: the parameters came from `with_params`, as one value or as draws.
GIVEN, DRAWN = "given", "draws"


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
    def _given(self) -> bool:
        return self.method in (GIVEN, DRAWN)

    @property
    def notes(self) -> list[Note]:
        return [] if self.converged or self._given else [Note("not_converged", self.message)]

    @property
    def message(self) -> str:
        if self.method == DRAWN:
            return "The parameters are the mean of given draws, and the intervals carry their spread."
        if self._given:
            return f"The parameters were given. They are {'at' if self.converged else 'not at'} a maximum."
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

    # A file leaves these two out if they are large.
    local: np.ndarray | None
    mean_frame: np.ndarray | None
    frames: tuple[np.ndarray, ...]  # for each level, K: the user's covariance is K × the local one × Kᵀ
    # The same for each free group in turn. `local` is in these, and `frames` serve the groups' average.
    group_frames: tuple[np.ndarray, ...] = ()

    @property
    def own_frames(self) -> tuple[np.ndarray, ...]:
        """Those of the covariances in θ."""
        return self.group_frames or self.frames

    def in_frames(self, frames: tuple[np.ndarray, ...]) -> Information:
        """The same information with other frames in place of `own_frames`."""
        assert self.local is not None and self.mean_frame is not None
        covs = map(congruence, map(np.linalg.solve, self.own_frames, frames))
        moved = block_diagonal([np.eye(len(self.mean_frame)), *covs])
        change = block_diagonal([moved, np.eye(len(self.local) - len(moved))])
        local = change.T @ self.local @ change
        found = replace(self, local=(local + local.T) / 2)
        return replace(found, group_frames=frames) if self.group_frames else replace(found, frames=frames)

    def in_user_units(self, response: float | np.ndarray) -> np.ndarray:
        """I(θ), given the size of one local unit of σ², or of each of a family's parameters."""
        assert self.local is not None and self.mean_frame is not None
        covs = [congruence(np.linalg.inv(frame)) for frame in self.own_frames]
        of_response = np.diag(1 / np.atleast_1d(response))
        to_local = block_diagonal([np.linalg.inv(self.mean_frame), *covs, of_response])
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


def single_if_large(array: np.ndarray) -> np.ndarray:
    """A large array in single precision, which halves it in a file and is ample for a standard error."""
    return array.astype(np.float32).astype(np.float64) if array.size > MOST_IN_DOUBLE_PRECISION else array


@dataclass(frozen=True, eq=False)
class VarianceErrors:
    """The errors in (vech D of each level, τ) are `root @ e − shortfall` for standard normal e.

    `inference.curves.correction` defines D and τ. The errors' correlation matrix has the eigenvalues
    `stretch`² along `axes`, and 1 in all other directions.
    """

    sd: np.ndarray  # (r,)
    axes: np.ndarray  # (r, k)
    stretch: np.ndarray  # (k,)
    shortfall: np.ndarray  # (r,)

    @classmethod
    def of(cls, root: np.ndarray, shortfall: np.ndarray, k: int) -> VarianceErrors:
        """From any factor of the covariance, keeping at most the k eigenvalues that are furthest from 1."""
        sd = np.linalg.norm(root, axis=1)
        unit = root / np.where(sd > 0, sd, 1)[:, None]
        values, axes = np.linalg.eigh(unit @ unit.T + np.diag(sd == 0))
        logs = np.log(np.maximum(values, 1e-300))
        order = np.argsort(-np.abs(logs), kind="stable")
        if k < len(sd):  # those near the cut fade out, so that the result is continuous where two of them tie
            logs *= np.clip(10 * (np.abs(logs) / (np.abs(logs[order[k]]) + 1e-300) - 1), 0, 1)
        return cls(sd, single_if_large(axes[:, order[:k]]), np.exp(logs[order[:k]] / 2), shortfall)

    @cached_property
    def root(self) -> np.ndarray:
        return self.sd[:, None] * (np.eye(len(self.sd)) + self.axes * (self.stretch - 1) @ self.axes.T)

    @cached_property
    def cov(self) -> np.ndarray:
        return self.root @ self.root.T


@dataclass(frozen=True, eq=False)
class MeanErrors:
    """What `VarianceErrors` do to the covariance of β, in units of `mean_root`."""

    excess: np.ndarray  # (q, q), to add to it
    # For each level, matrices B of shape (j, size, q). An error moves the covariance by τ I + Σ Bᵀ D B.
    pooled: tuple[np.ndarray, ...]
    # What files of formats 1 and 2 have in their place: that move along each e, (r, q, q).
    derivatives: np.ndarray | None = None
    share: np.ndarray | None = None  # (q, q): a free group's part of the information on β, in place of that I


@dataclass(frozen=True, eq=False)
class Weighing:
    """What a robust fit made of its rows, and held fixed while it maximized."""

    trust: np.ndarray  # (N,)
    scales: np.ndarray  # (n,)


@dataclass(frozen=True, eq=False)
class RowSummaries:
    """What a file holds in place of a pass over the rows, since it may lack them."""

    reach: np.ndarray
    # None if it is left to be computed from the rows
    correction: tuple[VarianceErrors | None, MeanErrors | None] | None
    shape: tuple[np.ndarray, np.ndarray] | None = None  # the fields of a `ReferenceShape`
    scale_limits: tuple[float, float] | None = None  # see `Fitted.scale_limits`
    of_groups: tuple[
        tuple[VarianceErrors | None, MeanErrors | None], ...
    ] = ()  # `correction`, for free groups
