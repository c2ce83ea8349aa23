"""Small fits of every kind, shared by the tests of prediction, curves, resampling and saving."""

from dataclasses import replace
from functools import cache

import dense
import numpy as np
import pandas as pd

import jaxmixed as jm
from jaxmixed.api.fit import record_of
from jaxmixed.estimation.fitted.making import refit
from jaxmixed.model.basis import BSplineBasis
from jaxmixed.model.covariance import CovariancePrior, Unstructured
from jaxmixed.model.noise import ChangingNoise

SIZES = {"mean_basis": 5, "random_basis": 4}
GROUPS = {"covariates": "dose", "varying": "arm", "weights": "w"}
KINDS = ("plain", "groups", "shaped", "rank_one", "zero", "known", "fourier", "dates", "since_first")


def study(n=30, seed=0):
    rng = np.random.default_rng(seed)
    subject = rng.permutation(np.repeat(np.arange(n), rng.integers(3, 9, n)))
    time, dose, w = (
        10 * rng.random(len(subject)),
        rng.normal(size=len(subject)),
        0.5 + rng.random(len(subject)),
    )
    own = np.sum(dense.bspline(time, 4, 0, 10) * 2 * rng.normal(size=(n, 4))[subject], axis=1)
    value = 3 * np.sin(time / 3) + own + 0.2 * time * (subject % 2) + dose / 2
    value += 0.4 * rng.normal(size=len(time)) / np.sqrt(w)
    arm = np.where(subject % 2, "treated", "control")
    return pd.DataFrame({"subject": subject, "time": time, "value": value, "arm": arm, "dose": dose, "w": w})


def table_for(kind):
    data = study()
    if kind in ("dates", "since_first"):
        days = (100 * data.time).round() + (kind == "since_first") * 40 * data.subject
        data["time"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
        data["subject"] = "id-" + data.subject.astype(str)
    return data


def with_shape_and_prior(fit):
    basis = record_of(fit).model.random
    shape = ChangingNoise(BSplineBasis(4, basis.low, basis.high), np.array([-1.0, 0.3, 0.0, 1.0]), 2.5)
    shrunk = Unstructured(prior=CovariancePrior(3.0, 2 * np.eye(4) + 1, dof=0.5))
    model = replace(record_of(fit).model, noise=shape).with_covariance(shrunk)
    return jm.Fit(refit(replace(record_of(fit), model=model), record_of(fit).data))


@cache
def fitted(kind):
    options = {
        "groups": GROUPS | {"reml": True},
        "shaped": GROUPS,
        "rank_one": {"rank": 1},
        "zero": {"random_cov": 0, "noise_var": 1.0},
        "known": {"random_cov": 2.0, "noise_var": 0.3},
        "fourier": {"basis": "fourier"},
        "dates": GROUPS | {"time_unit": "weeks", "mean_penalty": 0.01, "domain": None},
        "since_first": {"since_first": True, "domain": None},
    }
    fit = jm.fit(table_for(kind), **(SIZES | {"domain": (0, 10)} | options.get(kind, {})))
    return with_shape_and_prior(fit) if kind == "shaped" else fit


def dense_designs(fit, rows, derivative=0):
    """F and Z by SciPy, for the kinds with B-splines on [0, 10]."""
    F, Z = (dense.bspline(rows.time, m, 0, 10, derivative=derivative) for m in (5, 4))
    if len(fit.mean_coef) > 5:
        treated, dose = (rows.arm == "treated").to_numpy()[:, None], rows.dose.to_numpy()[:, None]
        F = np.hstack([F, F * treated, dose * (derivative == 0)])
    return F, Z


def dense_weights(fit, rows):
    weights = rows.w.to_numpy() if len(fit.mean_coef) > 5 else np.ones(len(rows))
    noise = record_of(fit).model.noise
    return (
        weights / np.exp(dense.bspline(rows.time, 4, 0, 10) @ noise.coef)
        if noise.changes_with_time
        else weights
    )


def dense_subjects(fit, rows):
    return dense.split(rows.subject, *dense_designs(fit, rows), rows.value, dense_weights(fit, rows))
