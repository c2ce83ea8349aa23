"""Simulated studies of counts, yes or no, and censored values."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

OPTIONS = {
    "Poisson": dict(family="poisson", exposure="size"),
    "negative binomial": dict(family="negative_binomial", exposure="size"),
    "yes or no": dict(family="binomial"),
    "binomial": dict(family="binomial", trials="size"),
    "30% censored": dict(transform="log", censored="censored"),
    "30% extra zeros": dict(family="zero_inflated_negative_binomial", exposure="size"),
    "beta": dict(family="beta"),
}
LEVELS = {"Poisson": 0.7, "negative binomial": 1.5, "yes or no": -0.3, "binomial": -1.0, "30% censored": 4.0}
LEVELS |= {"30% extra zeros": 1.5, "beta": -0.3}
SPREADS = np.array([0.9, 0.5, 0.35, 0.2])
NOISE_SD = 0.6


def shapes(time):
    return np.cos(np.pi * np.outer(time, np.arange(len(SPREADS)))) * SPREADS


class Study(NamedTuple):
    kind: str
    table: pd.DataFrame
    scores: np.ndarray

    def mean(self, time):
        return LEVELS[self.kind] + 1.2 * np.exp(-(((time - 0.3) / 0.25) ** 2)) - 0.8 * time

    def curves(self, subject, time):
        return self.mean(time) + np.sum(shapes(time) * self.scores[subject], axis=1)


def simulated(kind, n, seed=0):
    """Subjects with 5 to 15 random times, in two arms that do not differ."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(n), rng.integers(5, 16, n))
    time = np.r_[0.0, rng.random(len(subject) - 2), 1.0]
    table = pd.DataFrame({"subject": subject, "time": time, "arm": np.where(subject % 2, "a", "b")})
    study = Study(kind, table, rng.standard_normal((n, len(SPREADS))))
    eta = study.curves(subject, time)
    if kind == "30% censored":
        values = np.exp(eta + NOISE_SD * rng.standard_normal(len(eta)))
        limit = np.quantile(values, 0.3)
        table["value"], table["censored"] = np.maximum(values, limit), -1 * (values < limit)
    elif kind == "beta":
        table["value"] = rng.beta(20 * expit(eta), 20 * expit(-eta)).clip(1e-12, 1 - 1e-12)
    elif OPTIONS[kind]["family"] == "binomial":
        table["size"] = rng.integers(2, 13, len(eta)) if kind == "binomial" else 1
        table["value"] = rng.binomial(table["size"], expit(eta))
    else:
        table["size"] = rng.uniform(0.5, 2, len(eta))
        frailty = rng.gamma(2.5, 0.4, len(eta)) if kind != "Poisson" else 1
        if kind == "30% extra zeros":
            frailty *= (rng.random(len(eta)) > 0.3) / 0.7
        table["value"] = rng.poisson(table["size"] * np.exp(eta) * frailty)
    return study
