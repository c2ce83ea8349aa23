"""Simulated studies with known curves. The curves come from each field's own models, not from splines."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

NOISES = ("even", "proportional", "heavy tails", "typos")
SIZES = (15, 40, 100)
TYPO_SHARE = 0.01


class Study(NamedTuple):
    rows: pd.DataFrame  # subject, time, value, `intended` (the value without a typo) and `typo`
    truth: pd.DataFrame  # subject, time and truth, at the visits and at thirds of the way between them


def _vary(rng, typical, spread):
    return np.asarray(typical) * np.exp(rng.normal(0, spread, len(typical)))


def _wander(rng, length):
    """A draw of about unit variance from a smooth process that forgets after `length`."""
    frequencies, phases = rng.standard_t(5, 20) / length, rng.uniform(0, 2 * np.pi, 20)
    return lambda t: np.cos(np.outer(t, frequencies) + phases).sum(axis=1) / np.sqrt(10)


def _attended(rng, schedule, share):
    """The first two visits, and that share of the others."""
    return schedule[(np.arange(len(schedule)) < 2) | (rng.random(len(schedule)) < share)]


# Each design draws one subject: the times of its visits, and its true curve.


def infant_weight(rng):
    months = _attended(rng, _vary(rng, [0, 1, 2, 4, 6, 9, 12, 18, 24], 0.06), 0.85)
    birth, gain, spurt, rate = _vary(rng, [3.4, 0.2, 3.8, 0.3], 0.15)
    return months, lambda t: birth + gain * t + spurt * (1 - np.exp(-rate * t))


def drug_level(rng):
    hours = np.array([0.25, 0.5, 1, 1.5, 2, 3, 5, 8, 12, 24, 36])
    height, uptake, clearance = _vary(rng, [10, 1.4, 0.06], 0.3)
    return hours, lambda t: height * (np.exp(-clearance * t) - np.exp(-uptake * t))


def symptom_trial(rng):
    weeks = np.array([0, 1, 2, 4, 8, 12, 26, 52.0])[: 3 + rng.binomial(5, 0.8)]
    (start, rate), relief, course = _vary(rng, [32, 0.25], 0.2), rng.beta(3, 4), _wander(rng, 20)
    return weeks, lambda t: start * (1 - relief * (1 - np.exp(-rate * t))) + 1.5 * course(t)


def routine_care(rng):
    years = np.cumsum(rng.gamma(1.2, 0.9, rng.integers(2, 13))) + rng.uniform(0, 1)
    (start,), decline, course = _vary(rng, [70], 0.2), rng.gamma(2, 0.02), _wander(rng, 3)
    return years[: max(2, np.sum(years < 12))], lambda t: start * np.exp(-decline * t) + 3 * course(t)


def overlapping_cohorts(rng):
    ages = rng.integers(8, 15) + rng.uniform(0, 1) + np.arange(4) + rng.normal(0, 0.08, 4)
    (size,), spurt = _vary(rng, [1], 0.04), rng.normal(13, 1)
    return ages, lambda t: size * (128 + 14 * np.log(t / 8) + 34 * expit(0.8 * (t - spurt)))


def two_summers(rng):
    days = np.array([0, 20, 45, 70, 100, 130, 365, 390, 420, 450, 490.0])
    start, first, second = _vary(rng, [30, 18, 25], 0.25)
    early, late = rng.normal([55, 425], 8)
    return days, lambda t: start + first * expit((t - early) / 18) + second * expit((t - late) / 18)


def daily_rhythm(rng):
    hours = np.arange(0, 24, 1.5) + rng.uniform(0, 0.5, 16)
    (floor, peak), waking, course = _vary(rng, [5, 12], 0.25), rng.normal(8, 0.7), _wander(rng, 5)
    return (
        hours,
        lambda t: floor + peak * np.exp(2.5 * np.cos((t - waking) * np.pi / 12) - 2.5) + course(t) / 2,
    )


def plate_reader(rng):
    plateau, rate, lag = _vary(rng, [1.2, 0.7, 9], 0.12)
    return np.linspace(0, 24, 37), lambda t: 0.2 + plateau * expit(rate * (t - lag))


# name: the design, and the noise's standard deviation at a typical value.
DESIGNS = {
    "infant weight": (infant_weight, 0.2),
    "drug level": (drug_level, 0.45),
    "symptom trial": (symptom_trial, 2.5),
    "routine care": (routine_care, 4.0),
    "overlapping cohorts": (overlapping_cohorts, 0.8),
    "two summers": (two_summers, 1.5),
    "daily rhythm": (daily_rhythm, 0.9),
    "plate reader": (plate_reader, 0.03),
}


def simulated_study(design, noise, seed):
    """Consecutive seeds take turns through `SIZES`."""
    rng = np.random.default_rng([seed, list(DESIGNS).index(design), NOISES.index(noise)])
    (draw_subject, sd), visits, between = DESIGNS[design], [], []
    for subject in range(SIZES[seed % len(SIZES)]):
        times, curve = draw_subject(rng)
        grid = np.interp(np.arange(3 * len(times) - 2) / 3, np.arange(len(times)), times)
        visits.append(pd.DataFrame({"subject": subject, "time": times, "truth": curve(times)}))
        between.append(pd.DataFrame({"subject": subject, "time": grid, "truth": curve(grid)}))
    rows = pd.concat(visits, ignore_index=True)
    truth = rows.pop("truth")
    errors = (
        rng.standard_t(4, len(rows)) / np.sqrt(2) if noise == "heavy tails" else rng.normal(size=len(rows))
    )
    rows["intended"] = truth + sd * errors * (truth / truth.mean() if noise == "proportional" else 1)
    rows["typo"] = (noise == "typos") & (rng.permutation(len(rows)) < max(1, round(TYPO_SHARE * len(rows))))
    rows["value"] = rows.intended * np.where(rows.typo, rng.choice([0.1, 10], len(rows)), 1)
    return Study(rows, pd.concat(between, ignore_index=True))
