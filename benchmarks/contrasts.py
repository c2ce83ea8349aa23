"""The difference between two arms at the last visit: `smooth` beside the t test and the MMRM.

    python benchmarks/contrasts.py                       # 100 trials of each design
    python benchmarks/contrasts.py --only flares --trials 400 --seed 5000

The t test is Welch's, on those seen at the last visit, or with sites the pooled one on the sites' means. The
MMRM is `fit(basis="visits", spread_by="arm", reml=True)` with Kenward and Roger's errors, or with one
covariance where an arm is too small for its own. Both are spared the typing errors.
Error is the root mean squared error over the MMRM's, or with sites over the t test's.
The exit status is 1 if `smooth` covers less than 93.5% on average.
"""

import argparse
import sys
import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from markdown_table import print_table
from scipy import special, stats

import jaxmixed as jm

MONTHS = np.array([0.0, 1, 2, 3, 6, 9, 12])
LAST = MONTHS[-1]
SITES = 6


def courses(rng, times):
    """Each patient's own course, of variance 1: a level, and a drift that forgets over half a year."""
    drift = np.empty(times.shape)
    drift[:, 0] = rng.standard_normal(len(times))
    for visit in range(1, times.shape[1]):
        kept = np.exp((times[:, visit - 1] - times[:, visit]) / 6)
        drift[:, visit] = kept * drift[:, visit - 1] + np.sqrt(1 - kept**2) * rng.standard_normal(len(times))
    return 0.75 * rng.standard_normal((len(times), 1)) + np.sqrt(1 - 0.75**2) * drift


def score(rng, times):
    return 6 * courses(rng, times) + 3 * rng.standard_normal(times.shape)


def response(times):
    return -np.expm1(-times / 4)


def gradual(rng, times, treated):
    return 60 + score(rng, times) - (4 + 5 * treated) * response(times)


def late(rng, times, treated):
    return 60 + score(rng, times) - 4 * treated * (times > 10)


def wider(rng, times, treated):
    return 60 + score(rng, times) * (1 + treated * response(times))


def responders(rng, times, treated):
    responds = treated & (rng.random(treated.shape) < 0.1)
    return 60 + score(rng, times) - 45 * responds * response(times)


def flares(rng, times, treated):
    flare = rng.random(times.shape) < np.where(treated, 0.01, 0.07)
    return 60 + score(rng, times) + flare * rng.uniform(40, 70, times.shape)


def lognormal(rng, times, treated):
    return 50 * np.exp(score(rng, times) / 9 - 0.4 * treated * response(times))


def by_site(rng, times, treated):
    site = np.arange(len(times)) % SITES
    return gradual(rng, times, treated) + (rng.normal(0, 4, (SITES, 1)) * (0.5 + response(MONTHS)))[site]


def persistent(rng, times, treated):
    chance = special.expit(4 * courses(rng, times) - (2 + 1.5 * treated) * response(times))
    return 1.0 * (rng.random(times.shape) < chance)


def attacks(rng, times, treated):
    """A quarter of the patients never have one."""
    rate = np.exp(1.5 + 0.6 * courses(rng, times) - 0.6 * treated * response(times))
    return 1.0 * rng.poisson(rate) * (rng.random(treated.shape) > 0.25)


@dataclass(frozen=True)
class Design:
    values: object
    patients: int = 100
    one_in: int = 2  # of so many patients, one is treated
    leaving: float = 0.0  # the chance of leaving after a value in its visit's highest third
    typos: int = 0
    jitter: float = 0.0  # months by which visits are early or late; only smooth is told
    missed: float = 0.0  # the share of later visits that are missed at random
    options: dict = field(default_factory=dict)


DESIGNS = {
    "gradual effect": Design(gradual),
    "effect at the last visit only": Design(late),
    "12 patients": Design(gradual, patients=12),
    "visits missed, early or late": Design(gradual, jitter=0.45, missed=0.25),
    "small arm twice as wide": Design(wider, one_in=4),
    "wider arm and drop-out": Design(wider, patients=160, leaving=0.3),
    "typing errors": Design(gradual, typos=3),
    "responders, 1,000 patients": Design(responders, patients=1000),
    "flares": Design(flares),
    "lognormal": Design(lognormal),
    "lognormal, logged, drop-out": Design(lognormal, leaving=0.2, options={"transform": "log"}),
    "three sites an arm": Design(by_site, 90, options={"subject": "site", "within": "subject"}),
    "persistent yes or no, drop-out": Design(persistent, leaving=0.15, options={"family": "binomial"}),
    "counts, some never": Design(attacks, options={"family": "negative_binomial"}),
}


def true_difference(design):
    many = 600_000 if design.values is not by_site else None
    if many is None:
        return -5 * response(LAST)
    times, means = np.tile(MONTHS[-1:], (many, 1)), []
    for treated in (True, False):
        means.append(design.values(np.random.default_rng(0), times, np.full((many, 1), treated)).mean())
    return means[0] - means[1]


def simulate(design, rng):
    """One trial's rows, with each one's scheduled month and its value without typing errors."""
    patient = np.arange(design.patients)
    treated, scheduled = patient % design.one_in == 0, np.tile(MONTHS, (design.patients, 1))
    times = scheduled + design.jitter * rng.uniform(-1, 1, scheduled.shape) * (scheduled > 0)
    values = design.values(rng, times, treated[:, None])
    high = values >= np.maximum(np.quantile(values, 2 / 3, axis=0), values.min() + 1e-9)
    leaves = high & (rng.random(values.shape) < design.leaving)
    seen = (leaves.cumsum(axis=1) - leaves == 0) & (
        (rng.random(values.shape) >= design.missed) | (scheduled == 0)
    )
    who = patient.repeat(len(MONTHS))[seen.ravel()]
    rows = pd.DataFrame({"subject": who, "site": who % SITES, "time": times[seen], "month": scheduled[seen]})
    rows["arm"], rows["right"], rows["value"] = (
        np.where(treated[who], "treated", "control"),
        values[seen],
        values[seen],
    )
    rows.loc[rng.choice(len(rows), design.typos, replace=False), "value"] *= rng.choice(
        [0.1, 10], design.typos
    )
    return rows


def by_smooth(rows, design):
    fit = jm.smooth(rows, varying="arm", **design.options)
    return fit.contrast("arm", times=[LAST], average="mean", ratio=False).iloc[0][
        ["estimate", "lower", "upper"]
    ]


def by_t_test(rows, design):
    last, sites = rows[rows["month"] == LAST], "within" in design.options
    last = last.groupby(["arm", "site" if sites else "subject"])["right"].mean()
    limits = stats.ttest_ind(last["treated"], last["control"], equal_var=sites).confidence_interval()
    return np.mean(limits), *limits


def by_mmrm(rows, design):
    if "within" in design.options:
        return np.full(3, np.nan)
    model = dict(time="month", value="right", varying="arm", basis="visits", reml=True)
    try:
        fit = jm.fit(rows, **model, spread_by="arm")
    except jm.DataError:  # an arm has too few patients for a covariance of its own
        fit = jm.fit(rows, **model)
    return fit.contrast("arm", times=[LAST], method="kenward-roger").iloc[0][["estimate", "lower", "upper"]]


METHODS = {"smooth": by_smooth, "t test": by_t_test, "MMRM": by_mmrm}


def scores(design, seeds):
    trials = (simulate(design, np.random.default_rng(seed)) for seed in seeds)
    found = np.array([[method(rows, design) for method in METHODS.values()] for rows in trials], dtype=float)
    miss, lower, upper = np.moveaxis(found - true_difference(design), -1, 0)
    covered = np.where(np.isnan(miss), np.nan, (lower <= 0) & (upper >= 0)).mean(axis=0)
    errors, widths = np.sqrt(np.mean(miss**2, axis=0)), np.median(upper - lower, axis=0)
    standard = 1 if np.isnan(errors[2]) else 2
    return {f"{name} covers": own for name, own in zip(METHODS, covered, strict=True)} | {
        "smooth's bias / sd": miss[:, 0].mean() / miss[:, 0].std(),
        "smooth's width": widths[0] / widths[standard],
        "smooth's error": errors[0] / errors[standard],
        "t test's error": errors[1] / errors[standard],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--seed", type=int, default=7000, help="of the first trial")
    parser.add_argument("--only", nargs="+", default=[""], help="the designs whose names hold one of these")
    args = parser.parse_args()
    warnings.simplefilter("ignore", jm.FitWarning)
    found = {}
    for number, (name, design) in enumerate(DESIGNS.items()):
        if any(part in name for part in args.only):
            found[name] = scores(
                design, [(seed, number) for seed in range(args.seed, args.seed + args.trials)]
            )
            print(name, *(f"{figure:.2f}" for figure in found[name].values()), file=sys.stderr, flush=True)
    table = pd.DataFrame(found).T.rename_axis("design")
    covers = [column for column in table if column.endswith("covers")]
    table.loc["all"] = pd.concat([table[covers].mean(), np.exp(np.log(table.iloc[:, -3:]).mean())])
    print_table(table, {column: ".1%" if column in covers else ".2f" for column in table})
    return int(table.loc["all", "smooth covers"] < 0.935)


if __name__ == "__main__":
    sys.exit(main())
