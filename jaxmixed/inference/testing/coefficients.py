"""The table of β, with standard errors and intervals."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxmixed import checks
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.testing.f_tests import satterthwaite_df
from jaxmixed.inference.testing.linearized import Linearized
from jaxmixed.inference.testing.sandwich import sandwich
from jaxmixed.runtime.threads import serial_blas


def coefficient_table(fit: Fitted, level: float, robust: bool) -> pd.DataFrame:
    from scipy.special import stdtr, stdtrit

    level, robust = checks.level(level), checks.flag("robust", robust)
    with serial_blas():
        linear = Linearized.as_fitted(fit, "coefficients")
        se = np.linalg.norm(linear.coef_root, axis=1)
        directions = linear.coef_root / se[:, None]
        if robust:
            ratio, df = sandwich(linear, directions[..., None])
            se = se * np.sqrt(ratio.ravel())
        else:
            df = satterthwaite_df(linear, directions.T)
            if fit.model.response.approximate:
                se = np.linalg.norm(fit.estimates.mean_root, axis=1)
    coef, margin = fit.estimates.mean_coef, se * stdtrit(df, (1 + level) / 2)
    t = np.where(_shrunk(fit), np.nan, coef / se)
    columns = {"estimate": coef, "se": se, "df": df, "t": t, "p_value": 2 * stdtr(df, -np.abs(t))}
    return pd.DataFrame(
        columns | {"lower": coef - margin, "upper": coef + margin},
        index=pd.Index(fit.model.mean.names, name="coefficient"),
    )


def _shrunk(fit: Fitted) -> np.ndarray:
    """The coefficients that a penalty pulls on, or in the case of a user's function may pull on."""
    if fit.model.mean_penalty is None or fit.model.has_custom_penalty:
        return np.full(fit.model.mean.size, fit.model.has_custom_penalty)
    return np.asarray(fit.model.mean_penalty.root.any(axis=0))
