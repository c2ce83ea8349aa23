"""The parameters in the user's units and the paper's basis, with Γ as a factor: so it is always valid."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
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


def start_parameters(start: Any, model: Model, name: str = "start") -> FactoredParams | None:
    """From a Fit, a `core.Params`, a tuple or a mapping. A number for Γ is that multiple of the identity."""
    if start is None:
        return None
    if isinstance(start, Mapping) and {"random_cov", "noise_var"} <= set(start) <= set(PARAMETER_NAMES):
        mean_coef, cov, noise_var = (start.get(key) for key in PARAMETER_NAMES)
    elif all(hasattr(start, key) for key in PARAMETER_NAMES):
        mean_coef, cov, noise_var = (getattr(start, key) for key in PARAMETER_NAMES)
    elif isinstance(start, tuple | list) and len(start) == 3:
        mean_coef, cov, noise_var = start
    else:
        raise DataError(f"{name} must be a Fit, or give random_cov, noise_var and optionally mean_coef.")
    m = model.random.size
    cov = checks.float_array("random_cov", cov)
    factor = checks.psd_root("random_cov", cov * np.eye(m) if cov.ndim == 0 else cov, m).T
    if mean_coef is not None and (mean_coef := checks.float_array("mean_coef", mean_coef)).shape != (
        model.mean.size,
    ):
        raise DataError(f"mean_coef must have {model.mean.size} entries; got shape {mean_coef.shape}.")
    return FactoredParams(
        mean_coef, np.pad(factor, ((0, 0), (0, m - factor.shape[1]))), checks.number("noise_var", noise_var)
    )
