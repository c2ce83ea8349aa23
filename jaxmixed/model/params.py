"""The parameters in the user's units and the paper's basis, with Γ as a factor: so it is always valid."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxmixed import checks
from jaxmixed.errors import DataError
from jaxmixed.model.model import Model

PARAMETER_NAMES = ("mean_coef", "random_cov", "noise_var")


@dataclass(frozen=True, eq=False)
class FactoredParams:
    mean_coef: Any  # (q,); as a start value it may be None, for least squares
    cov_factor: np.ndarray  # (m, m): Γ = cov_factor cov_factorᵀ
    noise_var: float  # 1 under a family
    dispersion: float = field(default=1.0, kw_only=True)  # a family's
    within_factor: np.ndarray | None = field(default=None, kw_only=True)  # (k, k), likewise of Δ

    @property
    def factors(self) -> tuple[np.ndarray, ...]:
        """Of each level."""
        return (self.cov_factor,) if self.within_factor is None else (self.cov_factor, self.within_factor)

    def loadings(self, model: Model, times: np.ndarray, derivative: int = 0) -> np.ndarray:
        """A curve's distance from the mean, over all levels, is these times a standard normal vector."""
        pairs = zip(model.bases, self.factors, strict=True)
        return np.concatenate([basis(times, derivative) @ factor for basis, factor in pairs], axis=-1)

    @property
    def random_cov(self) -> np.ndarray:
        return self.cov_factor @ self.cov_factor.T


@dataclass(frozen=True, eq=False)
class Estimates(FactoredParams):
    """Those of a fit, which also know the uncertainty in β."""

    mean_coef: np.ndarray
    mean_root: np.ndarray  # (q, q): the covariance of β is mean_root mean_rootᵀ
    fitted_rank: int
    # Unless the response is plain: a factor of the covariance of (β, vech Γ, log σ²).
    joint_root: np.ndarray | None = None
    within_rank: int = 0


def start_parameters(start: Any, model: Model, name: str = "start") -> FactoredParams | None:
    """From a Fit, a `core.Params`, a tuple or a mapping. A number for Γ is that multiple of the identity."""
    if start is None:
        return None
    if model.within is not None:
        return _nested_start(start, model)
    if isinstance(start, Mapping) and {"random_cov", "noise_var"} <= set(start) <= set(PARAMETER_NAMES):
        mean_coef, cov, noise_var = (start.get(key) for key in PARAMETER_NAMES)
    elif all(hasattr(start, key) for key in PARAMETER_NAMES):
        mean_coef, cov, noise_var = (getattr(start, key) for key in PARAMETER_NAMES)
    elif isinstance(start, tuple | list) and len(start) == 3:
        mean_coef, cov, noise_var = start
    else:
        raise DataError(f"{name} must be a Fit, or give random_cov, noise_var and optionally mean_coef.")
    factor = _factor("random_cov", cov, model.random.size)
    if mean_coef is not None and (mean_coef := checks.float_array("mean_coef", mean_coef)).shape != (
        model.mean.size,
    ):
        raise DataError(f"mean_coef must have {model.mean.size} entries; got shape {mean_coef.shape}.")
    return FactoredParams(mean_coef, factor, checks.number("noise_var", noise_var))


def _nested_start(start: Any, model: Model) -> FactoredParams:
    assert model.within is not None
    if not isinstance(start, Mapping):
        start = {key: getattr(start, key, None) for key in (*PARAMETER_NAMES, "within_cov")}
    if start.get("within_cov") is None:
        raise DataError("With within=, start must be a Fit of two levels, or also give within_cov.")
    rest = {key: value for key, value in start.items() if key != "within_cov"}
    params = start_parameters(rest, replace(model, within=None))
    assert params is not None
    return replace(params, within_factor=_factor("within_cov", start["within_cov"], model.within.size))


def _factor(name: str, given: Any, size: int) -> np.ndarray:
    cov = checks.float_array(name, given)
    factor = checks.psd_root(name, cov * np.eye(size) if cov.ndim == 0 else cov, size).T
    return np.pad(factor, ((0, 0), (0, size - factor.shape[1])))
