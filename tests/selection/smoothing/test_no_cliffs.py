"""A tiny change in the data makes a tiny change in `smooth`, and the form of the data makes none."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from faulty_data import study

import jaxmixed as jm
from jaxmixed.api.fit import record_of
from jaxmixed.model.noise import noise_from_stored
from jaxmixed.model.rows import Schedule

pytestmark = pytest.mark.filterwarnings("ignore::jaxmixed.FitWarning")


def changes(at=0.0, n=40):
    """Changes from the visit at time `at`, with the true curves. The noise's standard deviation is 0.5."""
    rng, subject = np.random.default_rng(3), np.arange(n).repeat(6)
    time = np.tile(np.arange(6.0), n)
    truth = 20 + rng.normal(0, 2, n)[subject] + rng.normal(1, 0.3, n)[subject] * time
    measured = truth + rng.normal(0, 0.5, len(time))
    base = measured[time == at][subject]
    return pd.DataFrame(
        dict(subject=subject, time=time, value=measured - base, truth=truth - base, base=base)
    )


def scores(step):
    data = study(30)
    return data.assign(value=((data.value - data.groupby("time").value.transform("mean")) / step).round())


KINDS = {
    "scattered": lambda: study(30, 5),
    "change": changes,
    "percent in mid-study": lambda: changes(2).assign(value=lambda d: 100 + 100 * d.value / d.base),
    "scores": lambda: scores(2),
    "floor": lambda: study(30).assign(value=lambda d: (d.value - 29).clip(0)),
    "rare events": lambda: study(30).assign(value=1.0 * (np.random.default_rng(0).random(180) < 0.04)),
    "replicates": lambda: study(20, replicates=2),
}


def distance(first, second, table):
    """The most that curves or means move, in standard errors, or that the logarithm of one of those does."""
    times = np.linspace(table.time.min(), table.time.max(), 9)[1:-1] + 0.01
    new = table[["subject"]].drop_duplicates().merge(pd.DataFrame({"time": times}), how="cross")
    one, other = (pd.concat([fit.predict(new), fit.mean_curve(times)]) for fit in (first, second))
    moved = np.abs(one.estimate.to_numpy() - other.estimate.to_numpy()) / one.se.to_numpy()
    return max(moved.max(), np.abs(np.log(one.se.to_numpy() / other.se.to_numpy())).max())


@pytest.mark.parametrize("kind", KINDS)
def test_a_tiny_change_in_values_or_times_makes_a_tiny_change(kind):
    table, rng = KINDS[kind](), np.random.default_rng(1)
    fit = jm.smooth(table)
    for column in ("value", "time"):
        shaken = table[column] + rng.normal(0, 1e-8 * table[column].std(), len(table))
        assert distance(fit, jm.smooth(table.assign(**{column: shaken})), table) < 0.01


@cache
def fit_of_changes():
    return jm.smooth(changes())


@pytest.mark.parametrize("off", [[0.01], [4, -3, 5], [200.0], np.sin(np.arange(40)) / 100])
def test_baselines_off_zero_hardly_move_the_later_curves(off):
    table = changes()
    table.loc[6 * np.arange(len(off)), "value"] = off
    later = table[table.time > 0]
    before, after = fit_of_changes().predict(later), jm.smooth(table).predict(later)
    assert np.max(np.abs(after.estimate - before.estimate) / before.se) < 0.3
    assert after.se.mean() == pytest.approx(before.se.mean(), rel=0.03)


@pytest.mark.parametrize("sd", [0.05, 0.2])
def test_the_noise_at_baseline_is_estimated_and_intervals_cover_at_any_size_of_it(sd):
    table = changes(n=80)
    table.loc[table.time == 0, "value"] = np.random.default_rng(0).normal(0, sd, 80)
    fit, later = jm.smooth(table), table[table.time > 0]
    found = fit.predict(later)
    assert later.truth.between(found.lower, found.upper).mean() > 0.88
    assert np.sqrt(fit.noise_variance([0, 3])) == pytest.approx([sd, 0.5], rel=0.4)


def test_baselines_a_little_off_their_time_leave_the_noise_as_it_is():
    table = changes()
    table["time"] += np.random.default_rng(0).normal(0, 0.05, len(table))
    assert jm.smooth(table).noise_variance([3]) == pytest.approx(
        fit_of_changes().noise_variance([3]), rel=0.15
    )


def test_the_noise_at_baseline_is_saved(tmp_path):
    table = changes()
    table.loc[0, "value"] = 0.1
    fit = jm.smooth(table)
    fit.save(tmp_path / "fit.jaxmixed")
    for other in (jm.load(tmp_path / "fit.jaxmixed"), pickle.loads(pickle.dumps(fit))):
        assert record_of(other).model.noise.exactness == record_of(fit).model.noise.exactness < 1
        assert other.noise_variance([0, 1]) == pytest.approx(fit.noise_variance([0, 1]))


def test_the_exact_baseline_of_older_files_keeps_its_precision():
    noise = noise_from_stored({"kind": "anchored", "time": 2.0, "elsewhere": {"kind": "constant"}}, None)
    rows = Schedule.at(np.array([0, 2, 2 + 1e-9]))
    assert noise.precision(rows) == pytest.approx([1, 1e4, 1]) and noise.sizes(rows) == 2


def test_an_error_loses_its_weight_by_degrees_as_ties_become_rare():
    table, logs = study(30), []
    steps = np.random.default_rng(0).permutation(np.flatnonzero((table.time > 0) & (table.subject > 0)))
    table.loc[2, "value"] += 30
    for number in range(35, 86, 10):  # of the 150 steps
        tied = table.assign(value=table.value.mask(table.index.isin(steps[:number])).ffill())
        weighing = record_of(jm.smooth(tied)).individual.weighing
        logs.append(0.0 if weighing is None else np.log(weighing.trust[2]))
    assert logs[0] < -4 and logs[-1] == 0 and np.abs(np.diff(logs)).max() < -0.6 * logs[0]


@pytest.mark.parametrize(("family", "size"), [("binomial", "trials"), ("poisson", "exposure")])
def test_rows_and_their_totals_give_one_answer(family, size):
    rng, rows = np.random.default_rng(0), study(16, 5, replicates=4)
    eta = np.sin(rows.time / 2) + rng.normal(0, 0.6, 16)[rows.subject]
    value = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, 1 / (1 + np.exp(-eta)))
    rows = rows.assign(value=value)
    totals = rows.groupby(["subject", "time"], as_index=False).value.sum()
    fits = jm.smooth(totals, family=family, **{size: 4}), jm.smooth(rows, family=family)
    one, other = (fit.mean_curve([2, 5, 8], scale="model") for fit in fits)
    assert np.max(np.abs(one.estimate - other.estimate) / one.se) < 0.05
    assert other.se.to_numpy() == pytest.approx(one.se.to_numpy(), rel=0.03)
