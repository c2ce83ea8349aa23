"""Each cell of the guide's table of options runs or is refused, as it says."""

import re
from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp
import nested_cases
import numpy as np
import optax
import pytest

import jaxmixed as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmixed.FitWarning")

DAYS = nested_cases.days(n=10, fewest_days=2, most_days=2, fewest_rows=5, most_rows=5)
COUNTS = np.random.default_rng(0).poisson(np.exp(1.5 + DAYS.truth / 3)) + 1
TABLE = DAYS.assign(time=DAYS.time**2, value=np.maximum(COUNTS, 4), side=-1 * (COUNTS < 4))
SIZES = dict(mean_basis=5, random_basis=2)
COLUMNS = {"transform": "log", "family": "poisson", "censored": "side", "within": "day"}
# These change the model, and so the likelihood.
MODELS = {
    "covariates": dict(covariates="dose"),
    "varying": dict(varying="arm"),
    "spread_by": dict(spread_by="arm"),
    "basis": dict(basis="gaussian"),
    "knots": dict(knots=[0.1]),
    "period": dict(period=1),
    "rank": dict(rank=1),
    "mean_penalty": dict(mean_penalty=1.0),
    "penalty": dict(penalty=lambda params: 5 * jnp.sum(jnp.diff(params.mean_coef) ** 2)),
    "random_cov": dict(random_cov=0.5),
    "weights": dict(weights="weight"),
    "reml": dict(reml=True),
    'noise="smooth"': dict(noise="smooth"),
    'outliers="downweight"': dict(outliers="downweight"),
} | {name: {name: value} for name, value in COLUMNS.items()}
# These are other ways to the same maximum.
ROUTES = {
    "criterion": dict(criterion="aic"),
    "devices": dict(devices=jax.devices()[:1]),
    "start": dict(start=dict(random_cov=0.5, noise_var=1.0)),
    'method="em"': dict(method="em"),
    'method="optax"': dict(method="optax"),
    "optimizer": dict(optimizer=optax.lbfgs()),
}
ANSWERS = {
    "contrast": lambda fit: fit.contrast("arm").estimate,
    "features": lambda fit: fit.features("area", draws=128).estimate,
    "centiles": lambda fit: fit.centiles([0.5]).select_dtypes("number"),
    "z_scores": lambda fit: fit.z_scores(TABLE).z,
    'average="mean"': lambda fit: fit.mean_curve([0.5], average="mean").estimate,
}


def cells():
    page = (Path(__file__).parents[2] / "docs/guide.md").read_text(encoding="utf-8")
    head, _, *rows = re.search(r"^\| With \|.*?\n\n", page, re.M | re.S)[0].strip().splitlines()
    for row in rows:
        options, *says = (cell.strip() for cell in row.strip("|").split("|"))
        for option in re.findall("`(.+?)`", options):
            pairs = zip(re.findall("`(.+?)`", head), says, strict=True)
            yield from ((option, column, said) for column, said in pairs if column != option)


def fitted(**options):
    if "noise" in options or "outliers" in options:
        return jm.smooth(TABLE, **SIZES, **dict(noise="constant", outliers="keep") | options)
    if "random_cov" in options:
        options |= dict(
            noise_var=None if "family" in options else 1.0, within_cov=0.5 if "within" in options else None
        )
    if "start" in options and "within" in options:
        options["start"] = options["start"] | dict(within_cov=0.5)
    return jm.fit(TABLE, **SIZES, **options)


@cache
def without(column, **others):
    return fitted(**{column: COLUMNS[column]}, **others)


@pytest.mark.parametrize(("option", "column", "said"), list(cells()))
def test_the_table_of_options_is_true(option, column, said):
    assert said in ("Yes", "No", 'Not `"auto"`', "Not a negative power")
    if option in ANSWERS:
        assert said != "No" and np.isfinite(ANSWERS[option](without(column, varying="arm"))).all(axis=None)
        if said != "Yes":
            with pytest.raises(jm.DataError, match="mean is infinite"):
                ANSWERS[option](fitted(transform=-0.5))
        return
    options = (MODELS | ROUTES)[option]
    name = next(iter(options))
    if said != "Yes":
        with pytest.raises(jm.DataError, match=rf"cannot be combined with ({name}|{column})=[.,] \w+ \w+"):
            fitted(**options, **{column: COLUMNS[column] if said == "No" else "auto"})
    if said != "No":
        fit = fitted(**options, **{column: COLUMNS[column]})
        plain = without(column, outliers="keep") if name in ("noise", "outliers") else without(column)
        apart = abs(fit.loglik - plain.loglik)
        assert fit.converged and (
            apart < 0.05 if option in ROUTES else apart > 1e-4 or fit.n_params < plain.n_params
        )
