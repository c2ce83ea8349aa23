"""Curves within subjects: coverage, the level of the group test, and speed as ratios within one run.

coverage  95% intervals at each level, in studies of 30 subjects with 2 to 7 days
counts    the same intervals for Poisson counts and for yes or no, on the model's scale
null      how often the 5% test of a group rejects in such studies, when it has no effect
lme4      100 subjects of 5 days, with five functions at each level (needs Rscript)
sites     20 sites of 500 and of 5,000 patients, and as many patients in pairs, each in a new process
monitors  smooth on 200 people of 14 days of 288 readings, against a fit of one level to those rows
"""

import argparse
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from markdown_table import print_table
from processes import measure
from scale import seconds

import jaxmixed as jm

SIZES = dict(mean_basis=5, random_basis=5, within_basis=5)
METHODS = {
    "fit": lambda rows, **options: jm.fit(rows, within="day", **SIZES | dict(mean_basis=6), **options),
    "smooth": lambda rows, **options: jm.smooth(rows, within="day", **options),
}
OF_SUBJECTS, OF_DAYS = np.array([1.0, 0.6, 0.3, 0.1]), np.array([0.7, 0.5, 0.3, 0.1])


def mean_at(times):
    return 5 + 2 * np.sin(3 * times)


def shapes(times):
    return np.polynomial.legendre.legvander(2 * np.asarray(times) - 1, 3)


class Study:
    def __init__(self, days, readings, seed=0, on_grid=False):
        """`days` has an entry for each subject."""
        self.rng = rng = np.random.default_rng(seed)
        self.owner = np.repeat(np.arange(len(days)), days)
        self.day = np.arange(len(self.owner)) - np.searchsorted(self.owner, self.owner)
        self.of_subjects = rng.normal(0, OF_SUBJECTS, (len(days), 4))
        self.of_days = rng.normal(0, OF_DAYS, (len(self.owner), 4))
        offsets = np.zeros((len(self.owner), readings)) + (
            0 if on_grid else rng.random((len(self.owner), readings))
        )
        self.rows = self.at(np.arange(len(self.owner)), (np.arange(readings) + offsets) / readings)

    def at(self, curves, times):
        curve = np.repeat(curves, times.shape[-1])
        time = np.broadcast_to(times, (len(curves), times.shape[-1])).ravel()
        rows = pd.DataFrame({"subject": self.owner[curve], "day": self.day[curve], "time": time})
        rows["person"] = mean_at(time) + np.sum(shapes(time) * self.of_subjects[rows.subject], axis=1)
        rows["truth"] = rows.person + np.sum(shapes(time) * self.of_days[curve], axis=1)
        return rows.assign(value=rows.truth + self.rng.normal(0, 0.5, len(time)))

    @property
    def measured(self):
        return self.rows[["subject", "day", "time", "value"]]


def covered(table, truth):
    return np.mean((table.lower.to_numpy() <= truth) & (truth <= table.upper.to_numpy()))


def one_coverage(method, seed):
    """Each subject's last day is held out, to be predicted as a new one."""
    study = Study(np.random.default_rng([seed, 1]).integers(2, 8, 30) + 1, 10, seed)
    last, times = np.r_[np.diff(study.owner) > 0, True], np.linspace(0.02, 0.98, 9)
    held = np.repeat(last, 10)
    fit = METHODS[method](study.measured[~held], domain=(0, 1))
    known, new = (study.at(np.flatnonzero(which), times) for which in (~last, last))
    later, morning = new[new.time > 0.4], study.measured[held & (study.rows.time < 0.4)]
    between, within = (shapes(times) ** 2 @ sds**2 for sds in (OF_SUBJECTS, OF_DAYS))
    return {
        "mean": covered(fit.mean_curve(times), mean_at(times)),
        "subject": covered(fit.predict(new.drop(columns="day")), new.person),
        "known day": covered(fit.predict(known), known.truth),
        "new day": covered(fit.predict(new), new.truth),
        "from its morning": covered(fit.predict(later, morning), later.truth),
        "reading": covered(fit.predict(later, morning, interval="observation"), later.value),
        "share": covered(fit.variance_shares(times), between / (between + within)),
    }


def coverage(arguments):
    seeds = range(arguments.seed, arguments.seed + (arguments.studies or 200))
    found = {
        method: pd.DataFrame([one_coverage(method, seed) for seed in seeds]).mean()
        for method in arguments.methods
    }
    table = pd.DataFrame(found).T.rename_axis(f"{len(seeds)} studies")
    print_table(table, dict.fromkeys(table, ".1%"))


def one_count_coverage(method, family, seed):
    """The curves are those of `Study`, less 6. `fit` has cubics at both levels, as the truth has."""
    study = Study(np.random.default_rng([seed, 1]).integers(2, 8, 30) + 1, 10, seed)
    last, times, eta = np.r_[np.diff(study.owner) > 0, True], np.linspace(0.02, 0.98, 9), study.rows.truth - 6
    value = study.rng.poisson(np.exp(eta)) if family == "poisson" else eta > study.rng.logistic(size=len(eta))
    rows = study.measured.assign(value=value)[~np.repeat(last, 10)]
    sizes = dict(mean_basis=5, random_basis=4) if method == "fit" else {}
    fit = getattr(jm, method)(rows, within="day", family=family, domain=(0, 1), **sizes)
    known, new = (study.at(np.flatnonzero(which), times) for which in (~last, last))
    return {
        "mean": covered(fit.mean_curve(times, scale="model"), mean_at(times) - 6),
        "subject": covered(fit.predict(new.drop(columns="day"), scale="model"), new.person - 6),
        "known day": covered(fit.predict(known, scale="model"), known.truth - 6),
        "new day": covered(fit.predict(new, scale="model"), new.truth - 6),
        "converged": fit.converged,
    }


def counts(arguments):
    seeds = range(arguments.seed, arguments.seed + (arguments.studies or 100))
    found = {
        f"{family}, `{method}`": pd.DataFrame(
            [one_count_coverage(method, family, seed) for seed in seeds]
        ).mean()
        for family in ("poisson", "binomial")
        for method in arguments.methods
    }
    table = pd.DataFrame(found).T.rename_axis(f"{len(seeds)} studies")
    print_table(table, dict.fromkeys(table, ".1%"))


def null(arguments):
    seeds = range(arguments.seed, arguments.seed + (arguments.studies or 1000))
    for method in arguments.methods:
        rejected = []
        for seed in seeds:
            rows = Study(np.random.default_rng([seed, 1]).integers(2, 8, 30), 10, seed).measured
            rows = rows.assign(
                group=np.where(rows.subject % 2, "a", "b"), kind=np.where(rows.day % 2, "c", "d")
            )
            rejected.append(METHODS[method](rows, varying="group + kind").test().p_value < 0.05)
        of_subjects, of_days = np.mean(rejected, axis=0)
        print(
            f"{method}, {len(seeds)} studies: {of_subjects:.1%} for subjects, {of_days:.1%} for days",
            flush=True,
        )


def lme4(_):
    rows = Study(np.full(100, 5), 12).measured
    fit = jm.fit(rows, within="day", **SIZES)
    ours = seconds(lambda: jm.fit(rows, within="day", **SIZES), 7)
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(path := Path(folder, "days.csv"), index=False)
        output = subprocess.check_output(["Rscript", Path(__file__).with_suffix(".R"), path], text=True)
    theirs, loglik = map(float, output.split())
    print(f"fit: {ours:.3f} s; lme4: {theirs:.1f} s, {theirs / ours:.0f} times as long")
    print(f"our log-likelihood is higher by {fit.loglik - loglik:.2g}")


def in_this_process(job, first, second):
    """Prints seconds."""
    if job == "sites":
        rows = Study(np.full(first, second), 6).measured
        print(seconds(lambda: jm.fit(rows, within="day", **SIZES)))
        return
    rows = Study(np.full(200, 14), 288, on_grid=bool(first)).measured
    jm.smooth(rows[rows.subject < 2], within="day")
    jm.fit(rows, mean_basis=10, random_basis=10)
    plain = seconds(lambda: jm.fit(rows, mean_basis=10, random_basis=10), 5)
    print(plain, seconds(lambda: jm.smooth(rows, within="day")))


def sites(_):
    for subjects, each in ((20, 500), (20, 5000), (5000, 2), (50_000, 2)):
        run = measure([sys.executable, __file__, "--worker", "sites", subjects, each])
        print(
            f"{subjects:,} subjects of {each:,} curves: {float(run.output):.1f} s, {run.megabytes:,.0f} MB",
            flush=True,
        )


def monitors(_):
    for on_grid, name in enumerate(("times of their own", "one grid of times")):
        run = measure([sys.executable, __file__, "--worker", "monitors", on_grid, 0])
        plain, ours = map(float, run.output.split())
        print(
            f"{name}: fit {plain:.2f} s; smooth {ours:.1f} s, {ours / plain:.0f}x, {run.megabytes:,.0f} MB",
            flush=True,
        )


PARTS = {
    "coverage": coverage,
    "counts": counts,
    "null": null,
    "lme4": lme4,
    "sites": sites,
    "monitors": monitors,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--studies", type=int)
    parser.add_argument("--seed", type=int, default=10_000, help="of the first study")
    parser.add_argument("--worker", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jm.FitWarning)
    if arguments.worker:
        in_this_process(arguments.worker[0], *map(int, arguments.worker[1:]))
    else:
        for name in arguments.only:
            PARTS[name](arguments)
