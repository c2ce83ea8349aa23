"""Data and fits that the device tests run on one device, on several, and in several processes."""

import numpy as np
import pandas as pd
from nested_cases import days

import jaxmixed as jm
from jaxmixed.api.fit import record_of
from jaxmixed.model.basis import BSplineBasis

SIZES = {"mean_basis": 5, "random_basis": 4}
FIRST_SHARE = 23  # of 150 subjects


def registry():
    """The first share has no early times, no site "a", other ages and only plain dates."""
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(150), rng.integers(2, 11, 150))
    first = subject < FIRST_SHARE
    time = rng.uniform(np.where(first, 0.3, 0), 1)
    age = rng.normal(50, 10, 150)[subject] + 15 * first
    site = np.array(["a", "b", "c"])[np.where(first, 1 + subject % 2, subject % 3)]
    curves = BSplineBasis(4, 0, 1, 3)(time) * rng.normal(0, 2, (150, 4))[subject]
    value = np.sin(5 * time) + curves.sum(axis=1) + age / 20 + (site == "b") + rng.normal(0, 0.3, len(time))
    days = pd.to_timedelta(np.where(first, np.round(time * 900), time * 900), unit="D").round("min")
    frame = pd.DataFrame(
        {"subject": subject, "time": time, "value": 100 + 7 * value, "age": age, "site": site}
    )
    frame["weight"], frame["date"] = rng.uniform(1, 3, len(time)), pd.Timestamp("2021-03-04") + days
    frame["ranked"] = pd.Categorical(site, ["c", "unused", "a", "b"])
    return frame


def diary():
    """Days within 12 subjects, on a clock that changes to summer time. Later subjects start earlier."""
    table = days(12, most_days=3, fewest_days=2, fewest_rows=3, most_rows=6)
    moment = pd.Timestamp("2021-04-02") + pd.to_timedelta(table["day"] - table["subject"], unit="D")
    moment += pd.to_timedelta(4 + 19 * table["time"], unit="h").dt.round("min")
    return table.assign(moment=moment.dt.tz_localize("Europe/Paris").dt.tz_convert("UTC"))


def of_fit(fit):
    names = "mean_coef", "random_cov", "noise_var", "loglik", "n_subjects", "n_obs", "converged"
    names += ("within_cov", "n_within") * (len(record_of(fit).model.levels) - 1)
    return {name: np.asarray(getattr(fit, name)).tolist() for name in names} | {
        "information": fit.information().tolist(),
        "text": repr((record_of(fit).description.axis, record_of(fit).model.mean.names)),
        "domain": [record_of(fit).model.random.low, record_of(fit).model.random.high],
        "reference": list(
            (
                record_of(fit).model.mean.encoding.to_dict()["means"]
                if record_of(fit).model.mean.encoding
                else {}
            ).values()
        ),
    }


def results(share, devices, names=None, without=()):
    """`share(frame, k)` gives this process's rows, when the first process has the subjects below k."""
    data, grid = registry(), jm.datasets.paper_simulation(n=60, seed=0)
    grid["subject"] = pd.factorize(grid["subject"])[0]
    own, on = share(data, FIRST_SHARE), SIZES | {"devices": devices}
    blank = data.assign(value=data["value"].where(data["subject"] >= 3))

    skewed = data.assign(value=np.exp(data["value"] / 20))
    uneven = data.assign(value=data["value"] * np.where(data["site"] == "a", 3, 1))
    counts = data.assign(value=np.round(skewed["value"] / 200))

    def selection():
        chosen = jm.select(own, mean_basis=[4, 5, 6], random_basis=[4, 5], devices=devices)
        table = {name: chosen.table[name].tolist() for name in ("loglik", "bic_i_scaled")}
        return of_fit(chosen.best) | {f"all {name}": values for name, values in table.items()}

    def penalized():
        fit = jm.fit(own, **on, varying="age", mean_penalty=0.01, rank=2)
        return of_fit(fit) | {"caic": fit.caic}

    nested, lines = {"within": "day", "devices": devices}, {"mean_basis": 4, "random_basis": 2}
    clock = {"time": "moment", "within": "date", "period": "1 day", "timezone": "Europe/Paris"}
    cases = {
        "within": lambda: of_fit(jm.fit(share(diary(), 5), **nested, **lines, covariates="arm", reml=True)),
        "within select": lambda: of_fit(
            jm.select(share(diary(), 0), **nested, mean_basis=[3, 4], random_basis=2).best
        ),
        "within smooth": lambda: of_fit(jm.smooth(share(diary(), 5), **nested, **lines, within_basis=2)),
        "within dates": lambda: of_fit(jm.fit(share(diary(), 5), **nested | clock, **lines)),
        "empty within dates": lambda: of_fit(
            jm.smooth(share(diary(), 0), **nested | clock, **lines, within_basis=2)
        ),
        "reml": lambda: of_fit(jm.fit(own, **on, covariates="age + site", weights="weight", reml=True)),
        "transforms": lambda: of_fit(jm.fit(own, **on, covariates="poly(age, 2) + scale(weight) + ranked")),
        "knots": lambda: of_fit(jm.fit(own, **on, covariates="bs(age, df=5)")),
        "visits": lambda: of_fit(jm.fit(own, **on, knots="visits")),
        "period": lambda: of_fit(jm.fit(share(data, 0), **on, knots="visits", period=0.7)),
        "auto transform": lambda: of_fit(jm.fit(share(skewed, 0), **on, transform="auto")),
        "counts": lambda: of_fit(jm.fit(counts, **on, family="poisson")),
        "groups": lambda: of_fit(jm.fit(own, **on, spread_by="site", reml=True)),
        "groups smooth": lambda: of_fit(
            jm.smooth(
                share(uneven, FIRST_SHARE), covariates="site", mean_basis=7, random_basis=5, devices=devices
            )
        ),
        "select": selection,
        "penalized": penalized,
        "common grid": lambda: of_fit(jm.fit(share(grid, 17), **on)),
        "dates": lambda: of_fit(jm.fit(own, **on, time="date")),
        "since first": lambda: of_fit(jm.fit(own, **on, time="date", since_first=True, time_unit="years")),
        "parts": lambda: of_fit(
            jm.fit(own, **on, subject=["site", "subject"], covariates="site + ranked + age")
        ),
        "one subject": lambda: of_fit(jm.fit(share(data, 1), **on, covariates="site")),
        "empty": lambda: of_fit(jm.fit(share(data, 0), **on, time="date", covariates="center(age) + site")),
        "all dropped": lambda: of_fit(jm.fit(share(blank, 3), **on, weights="weight")),
        "smooth": lambda: of_fit(
            jm.smooth(own, covariates="site", mean_basis=7, random_basis=5, devices=devices)
        ),
    }
    return {name: cases[name]() for name in names or cases if name not in without}
