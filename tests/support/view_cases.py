"""A small fit of every kind, for the tests of `objective` and `with_params`."""

import warnings
from functools import cache

import family_cases
import group_data
import jax.numpy as jnp
import nested_cases
import numpy as np
from nested_family_cases import nested_study

import jaxmixed as jm
from jaxmixed.api.fit import record_of
from jaxmixed.estimation.fitted.compressing import core_params

SIZES = dict(mean_basis=5, random_basis=3, degree=2)
FEW = dict(mean_basis=5, random_basis=4)
INTERCEPTS = family_cases.LINES | dict(random_basis=1, within_basis=1)
ROWS = group_data.study(30)
DAYS = nested_cases.days(10, fewest_days=2, fewest_rows=3)
VISITS = group_data.study(30, grid=3).query("not (group == 'b' and time == 1)")
UNEQUAL = ROWS.assign(value=ROWS.value * np.where(ROWS.group == "b", 5, 1) + 80 * (ROWS.index == 7))
COUNTS = family_cases.study("poisson")
ZEROS = family_cases.study("zero_inflated_negative_binomial")
LIMITED = family_cases.study("censored")
YES_OR_NO = nested_study("binary", 20)

KINDS = {
    "plain": lambda: jm.fit(ROWS, **SIZES, weights="w"),
    "rank": lambda: jm.fit(ROWS, **SIZES, rank=1),
    "known": lambda: jm.fit(ROWS, **SIZES, random_cov=np.eye(3), noise_var=0.2),
    "log": lambda: jm.fit(ROWS.assign(value=np.exp(ROWS.value)), **SIZES, transform="log"),
    "select": lambda: jm.select(ROWS, mean_basis=[5], random_basis=[3], degree=2).best,
    "penalty": lambda: jm.fit(ROWS, **SIZES, penalty=lambda p: jnp.trace(p.random_cov), method="newton"),
    "reml": lambda: jm.fit(ROWS, **SIZES, reml=True, mean_penalty=0.01),
    "visits": lambda: jm.fit(VISITS, basis="visits", varying="group", reml=True),
    "free groups": lambda: jm.fit(ROWS, **SIZES, spread_by="group", varying="group"),
    "two levels": lambda: jm.fit(DAYS, **INTERCEPTS, within="day", reml=True),
    "smooth": lambda: jm.smooth(UNEQUAL, **FEW, varying="group"),
    "held counts": lambda: jm.fit(
        COUNTS.assign(value=COUNTS.value * (COUNTS.arm == "a")),
        **family_cases.LINES,
        family="poisson",
        varying="arm",
    ),
    "zeros": lambda: jm.fit(ZEROS, **family_cases.LINES, family="zero_inflated_negative_binomial"),
    "censored": lambda: jm.fit(LIMITED, **family_cases.LINES, censored="side", spread_by="arm"),
    "yes or no": lambda: jm.fit(YES_OR_NO, **INTERCEPTS, within="day", family="binomial"),
}


@cache
def fitted(kind):
    with warnings.catch_warnings(action="ignore", category=jm.FitWarning):
        return KINDS[kind]()


def params_of(fit):
    """Those of `to_core`, as NumPy arrays and without the work of compressing the rows."""
    return core_params(record_of(fit).model, record_of(fit).estimates)
