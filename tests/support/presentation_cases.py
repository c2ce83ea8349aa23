"""A small study with awkward names, and the command line run in this process."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import jaxmixed as jm
from jaxmixed.cli import main

SIZES = {"mean_basis": 4, "random_basis": 4}
SIZE_FLAGS = ("--mean-basis", 4, "--random-basis", 4)
AWKWARD_LABELS = [
    "=1+1",
    "+a",
    "-b",
    "@c",
    "'=d",
    "007",
    "7",
    "-5",
    "a,b",
    "Müller",
    "<b>x</b>",
    "$a_$",
    "_u",
]


def study(n=30, seed=0):
    rng = np.random.default_rng(seed)
    subject, time = np.repeat(np.arange(n), 7), rng.uniform(-2, 8, 7 * n).round(2)
    effects = rng.normal(size=(n, 2))[subject]
    value = 5 + np.sin(time / 2) + effects[:, 0] + time * (0.2 * effects[:, 1] + 0.4 * (subject % 2))
    return pd.DataFrame(
        {
            "subject": subject + 1,
            "time": time,
            "value": (value + rng.normal(0, 0.3, 7 * n)).round(2),
            "arm": np.where(subject % 2, "drug", "control"),
            "age": rng.uniform(20, 60, n).round(1)[subject],
        }
    )


def awkward_study():
    data = study(len(AWKWARD_LABELS) + 7)
    return data.assign(subject=np.array([*AWKWARD_LABELS, *"stuvwxy"])[data["subject"] - 1])


@cache
def plain_fit():
    return jm.fit(study(), **SIZES)


@cache
def grouped_fit():
    return jm.fit(study(), **SIZES, varying="arm", covariates="age")


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Runs a command in a folder that holds study.csv, away from the user's cache."""
    monkeypatch.setenv("JAXMIXED_NO_CACHE", "1")
    monkeypatch.chdir(tmp_path)
    study().to_csv("study.csv", index=False)

    def run(*words):
        status = main([str(word) for word in words])
        return Outcome(status, *capsys.readouterr())

    return run
