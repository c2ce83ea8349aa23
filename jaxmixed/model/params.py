"""The parameters in the user's units and the fit's bases, with covariances as factors, so always valid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxmixed import checks
from jaxmixed.errors import DataError
from jaxmixed.model.model import Model

COVARIANCE_NAMES = ("random_cov", "within_cov")  # of each level, in the interface


class Variances(NamedTuple):
    """The covariances and σ² of one free group."""

    factors: tuple[np.ndarray, ...]
    noise_var: float

    @classmethod
    def averaged(cls, groups: Sequence[Variances], counts: np.ndarray) -> Variances:
        """Those of a subject drawn at random from groups of these sizes."""
        shares = counts / counts.sum()
        of_levels = zip(*(group.factors for group in groups), strict=True)
        factors = tuple(averaged_factor(own, shares) for own in of_levels)
        return cls(factors, float(shares @ [group.noise_var for group in groups]))


def averaged_factor(factors: Sequence[np.ndarray], shares: np.ndarray) -> np.ndarray:
    """A square factor of the average of some covariances, along its principal axes."""
    stacked = np.hstack([np.sqrt(share) * factor for share, factor in zip(shares, factors, strict=True)])
    axes, spread, _ = np.linalg.svd(stacked, full_matrices=False)
    return axes * spread


@dataclass(frozen=True, eq=False)
class FactoredParams:
    mean_coef: Any  # (q,); as a start value it may be None, for least squares
    factors: tuple[np.ndarray, ...]  # each level's covariance is factor factorᵀ
    noise_var: float  # 1 under a family
    # A family's parameters, with a probability as its odds. As a start value they may be left out.
    family: tuple[float, ...] = field(default=(), kw_only=True)
    # Those of free groups, which `factors` and `noise_var` then average. `Model.params_of` picks a group's.
    groups: tuple[Variances, ...] = field(default=(), kw_only=True)

    @property
    def covariances(self) -> tuple[np.ndarray, ...]:
        return tuple(factor @ factor.T for factor in self.factors)

    def loadings(self, model: Model, times: np.ndarray, derivative: int = 0) -> np.ndarray:
        """A curve's distance from the mean, over all levels, is these times a standard normal vector."""
        pairs = zip(model.bases, self.factors, strict=True)
        return np.concatenate([basis(times, derivative) @ factor for basis, factor in pairs], axis=-1)


@dataclass(frozen=True, eq=False)
class Estimates(FactoredParams):
    """The parameters of a fit, with the uncertainty in them."""

    mean_coef: np.ndarray
    mean_root: np.ndarray  # (q, q): the covariance of β is mean_root mean_rootᵀ
    ranks: tuple[int, ...]  # of each level's covariance, as fitted
    # Unless the response is plain: a factor of the covariance of (β, vech Γ, log σ²).
    joint_root: np.ndarray | None = None
    group_ranks: tuple[int, ...] = field(default=(), kw_only=True)  # the `ranks` of each free group in turn


def start_parameters(start: Any, model: Model) -> FactoredParams | None:
    """From a Fit, `core`'s parameters, a tuple or a mapping. A number is that multiple of the identity."""
    if start is None:
        return None
    covariances = COVARIANCE_NAMES[: len(model.levels)]
    names = ("mean_coef", *covariances, "noise_var")
    if isinstance(start, tuple | list) and len(start) == len(names):
        start = dict(zip(names, start, strict=True))
    elif not isinstance(start, Mapping):
        start = {name: getattr(start, name, None) for name in names}
    needed = names[1:] if model.response.has_noise_var else covariances
    if any(start.get(name) is None for name in needed) or not set(start) <= set(names):
        fit = "a Fit of two levels" if model.within else "a Fit"
        raise DataError(f"start must be {fit}, or give {', '.join(needed)} and optionally mean_coef.")
    factors = tuple(
        _factor(name, start[name], level.size) for name, level in zip(covariances, model.levels, strict=True)
    )
    if (mean_coef := start.get("mean_coef")) is not None:
        mean_coef = checks.float_array("mean_coef", mean_coef)
        if mean_coef.shape != (model.mean.size,):
            raise DataError(f"mean_coef must have {model.mean.size} entries; got shape {mean_coef.shape}.")
    noise_var = checks.number("noise_var", start["noise_var"]) if model.response.has_noise_var else 1.0
    return FactoredParams(mean_coef, factors, noise_var)


def _factor(name: str, given: Any, size: int) -> np.ndarray:
    cov = checks.float_array(name, given)
    factor = checks.psd_root(name, cov * np.eye(size) if cov.ndim == 0 else cov, size).T
    return np.pad(factor, ((0, 0), (0, size - factor.shape[1])))
