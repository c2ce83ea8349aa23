import re

import family_cases
import numpy as np
import pandas as pd
import pytest

import jaxmixed as jm
from jaxmixed.reporting.wording import figure


def trial(effect=3.0, n=120, seed=0):
    rng = np.random.default_rng(seed)
    subject, week = np.repeat(np.arange(n), 11), np.tile(np.arange(11.0), n)
    own = rng.normal(0, [1, 0.1], (n, 2))[subject]
    value = 20 - week + own[:, 0] + week * own[:, 1] + effect * (subject % 2) * np.maximum(week - 5, 0) / 5
    arm = np.where(subject % 2, "drug", "control")
    return pd.DataFrame(
        {"subject": subject, "week": week, "pain": value + rng.normal(0, 0.4, len(week)), "arm": arm}
    )


def opening(table, **options):
    fit = jm.smooth(table, time="week", value="pain", **options)
    return fit, " ".join(fit.summary().split("\nModel\n")[0].split())


def test_the_numbers_are_those_of_the_tables():
    fit, text = opening(trial(), varying="arm")
    assert text.startswith("Findings") and not re.search("zeta|Gamma|Drop-out", text)
    change = re.search(
        r"arm control, the mean pain falls .*? a change of (\S+) \((\S+) to (\S+)\)", text
    ).groups()
    expected = fit.contrast({"arm": "control"}, summary="change")[["estimate", "lower", "upper"]].iloc[0]
    np.testing.assert_allclose(np.array(change, float), expected, atol=0.02)
    start = float(re.search(r"arm drug is above arm control from week (\S+) to 10\.", text)[1])
    curve = fit.difference({"arm": "drug"}, {"arm": "control"}, [start - 0.2, start + 0.2])
    assert (curve.band_lower > 0).tolist() == [False, True]


def test_no_difference_is_claimed_where_there_is_none():
    text = opening(trial(0, seed=1), varying="arm")[1]
    assert "does not clearly differ" in text and "No measurement or subject stands out" in text


def test_drop_out_is_told_only_if_it_depends_on_the_values():
    table = trial(0)
    early = table.query("week == 3").set_index("subject").pain
    is_high, is_third = table.subject.map(early > early.quantile(0.6)), table.subject % 3 == 0
    assert re.search("Drop-out matters.*was higher than", opening(table[~is_high | (table.week < 4)])[1])
    assert "Drop-out" not in opening(table[~is_third | (table.week < 4)])[1]


def test_a_curve_that_must_end_where_it_began_is_told_as_a_cycle():
    fit = jm.fit(
        trial(), time="week", value="pain", mean_basis=5, random_basis=3, basis="fourier", domain=(0, 11)
    )
    assert "is lowest" in fit.summary() and "a change of" not in fit.summary()


def test_for_yes_or_no_the_share_of_all_subjects_is_given_too():
    fit = jm.fit(family_cases.study("binary", 100), family="binomial", **family_cases.LINES)
    told = re.search(r"all subjects goes from (\S+) to (\S+)\.", " ".join(fit.summary().split())).groups()
    np.testing.assert_allclose(
        np.array(told, float), fit.mean_curve([0, 1], average="mean").estimate, atol=1e-3
    )


def test_unusual_rows_and_subjects_are_named():
    table = trial(0)
    table.loc[(table.subject == 5) & (table.week == 4), "pain"] = 61
    table.loc[table.subject == 9, "pain"] += 12
    text = opening(table)[1]
    assert "61 for subject 5 at week 4" in text and "explains: subject 9" in text


@pytest.mark.parametrize(
    "value, error, text",
    [
        (12.3456, 0.52, "12.35"),
        (123456.7, 2300, "123,500"),
        (-0.001, 3, "0.0"),
        (1234.4, None, "1230"),
        (3e-12, None, "3e-12"),
    ],
)
def test_figures(value, error, text):
    assert figure(np.float64(value), error) == text
