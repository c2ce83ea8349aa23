"""Intervals in the gap of a sensor."""

import numpy as np
import pandas as pd
import pytest

import jaxmixed as jm

HOURS = np.arange(0, 12, 0.1)
GAP = (HOURS > 3.05) & (HOURS < 8.95)
# A steep rise begins just as the sensor comes back.
TRUTH = np.interp(HOURS, [0, 7, 9, 9.8, 12], [10, 10, 6, 13, 11])


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    bumps = rng.uniform(2, 5, (12, 1)) * np.exp(-((HOURS - rng.normal(5, 0.7, (12, 1))) ** 2))
    curves = np.vstack([TRUTH, rng.normal(10, 1, (12, 1)) + bumps]) + rng.normal(0, 0.2, (13, len(HOURS)))
    curves[0, GAP] = np.nan
    table = pd.DataFrame(curves, columns=HOURS).rename_axis(index="subject", columns="time")
    return jm.smooth(table.stack().dropna().rename("value").reset_index())


def test_a_turn_at_the_edge_of_a_gap_is_covered(fit):
    found = fit.predict({"subject": 0, "time": HOURS})
    near_edge = GAP & (HOURS > 7.5)
    assert np.all((found.lower < TRUTH)[near_edge] & (found.upper > TRUTH)[near_edge])
    assert found.se[~GAP].max() < 0.25


def test_only_the_gap_is_widened_and_features_follow(fit, monkeypatch):
    new = pd.DataFrame({"subject": np.repeat([0, 1], len(HOURS)), "time": np.tile(HOURS, 2)})

    def results():
        return fit.predict(new), fit.predict(new, derivative=1), fit.features("area")

    wide = results()
    monkeypatch.setattr("jaxmixed.inference.curves.own_gaps.STEPS", (1e6, 2e6))
    narrow, inside = results(), np.r_[GAP, np.zeros(len(HOURS), bool)]
    for one, other in zip(wide[:2], narrow[:2], strict=True):
        assert np.array_equal(one.estimate, other.estimate) and np.array_equal(
            one.se[~inside], other.se[~inside]
        )
        assert np.all(one.se[inside] > other.se[inside])
    ratio = ((wide[2].upper - wide[2].lower) / (narrow[2].upper - narrow[2].lower)).to_numpy()
    assert ratio[0] > 1.05 and ratio[1:] == pytest.approx(1, rel=1e-4)


def test_a_model_saved_without_subjects_widens_a_gap_alike(fit, tmp_path):
    values = TRUTH + np.random.default_rng(1).normal(0, 0.2, len(HOURS))
    history = pd.DataFrame({"subject": 99, "time": HOURS, "value": values})[~GAP]
    fit.save(tmp_path / "model", subjects=False)
    new = {"subject": 99, "time": [2, 6, 8]}
    loaded = jm.load(tmp_path / "model").predict(new, history=history)
    assert loaded.se.to_numpy() == pytest.approx(fit.predict(new, history=history).se.to_numpy(), rel=1e-6)
