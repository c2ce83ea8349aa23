import numpy as np
import pandas as pd
import pytest
from designs import assert_close
from scipy import stats
from studies import rmse, scheduled

import jaxmixed as jm
from jaxmixed.model.robustness import Robustness

CLEAN = scheduled(np.arange(10))[0]
WRONG = {23: 10, 157: 0.1, 300: 10, 306: 10}  # two of them in one subject
TYPOS = CLEAN.assign(value=CLEAN.value * pd.Series(WRONG).reindex(CLEAN.index, fill_value=1))


@pytest.fixture(scope="module")
def clean():
    return jm.smooth(CLEAN)


@pytest.fixture(scope="module")
def with_typos():
    with pytest.warns(
        jm.FitWarning, match=r"4 measurements.*worst is value = \d{3}.* for subject \d+ at time"
    ):
        return jm.smooth(TYPOS.set_axis(TYPOS.index + 1000))


def test_the_scales_deviance_completes_the_t_density():
    value, robustness, size = np.array([0.5, -2.0, 3.0]), Robustness(3.5), np.array([3])
    scale = robustness.scales(np.array([value @ value]), size)
    deviance = 3 * np.log(2 * np.pi) + value @ value / scale[0] + robustness.scale_deviance(scale, size)
    assert -deviance / 2 == pytest.approx(stats.multivariate_t.logpdf(value, np.zeros(3), df=3.5))


def test_sound_data_have_none(clean):
    assert clean.notes == () and clean.outliers().empty
    assert list(clean.outliers()) == [
        "subject",
        "time",
        "value",
        "expected",
        "z",
        "weight",
        "weight_in_means",
    ]


def test_typos_are_listed_and_do_no_harm(clean, with_typos):
    found = with_typos.outliers()
    assert sorted(found.index - 1000) == sorted(WRONG) and found.z.abs().is_monotonic_decreasing
    assert (found.weight < 0.01).all() and np.abs(
        found.expected - CLEAN.truth[found.index - 1000].values
    ).max() < 1.5
    assert rmse(with_typos.fitted, CLEAN.truth) < 1.03 * rmse(clean.fitted, CLEAN.truth)
    assert with_typos.noise_var == pytest.approx(clean.noise_var, rel=0.05)


def test_typos_in_a_history_are_set_aside_too(clean, with_typos):
    history = TYPOS[TYPOS.subject.isin([2, 30])]
    assert np.abs(clean.predict(history, history).estimate - history.truth).max() < 1
    own, again = with_typos.predict(TYPOS), with_typos.predict(TYPOS, TYPOS)
    assert_close(again.upper, own.upper, 1e-4)


def test_keep_gives_all_rows_their_weight(clean):
    fit = jm.smooth(TYPOS, outliers="keep")
    assert (fit.outliers().weight == 1).all() and np.abs(fit.fitted - clean.fitted).max() > 10
    with pytest.raises(jm.DataError, match="outliers must be one of"):
        jm.smooth(TYPOS, outliers="drop")


def test_a_large_subject_is_no_error_and_does_no_harm(clean):
    large = CLEAN.subject == 7
    fit = jm.smooth(CLEAN.assign(value=CLEAN.value * np.where(large, 20, 1)))
    assert fit.outliers().empty and rmse(fit.fitted[large] / 20, CLEAN.truth[large]) < 1
    assert rmse(fit.fitted[~large], CLEAN.truth[~large]) < 1.05 * rmse(
        clean.fitted[~large], CLEAN.truth[~large]
    )
    mean, before = fit.mean_curve(), clean.mean_curve()
    assert (np.abs(mean.estimate - before.estimate) < before.se).all() and (mean.se < 1.3 * before.se).all()
    assert "weight to 1 subject" in fit.notes[-1] and fit.influence().index[0] == 7


def test_rare_events_are_not_errors():
    events = (np.random.default_rng(0).random(len(CLEAN)) < 0.1) * CLEAN.value
    fit = jm.smooth(CLEAN.assign(value=events))
    assert fit.fitted.mean() == pytest.approx(events.mean(), rel=0.1) and "does not change" in fit.notes[0]


def test_a_plain_fit_lists_them_by_dense_conditioning():
    table = CLEAN.assign(value=CLEAN.value + 6 * (CLEAN.index == 44)).set_axis([f"r{k}" for k in CLEAN.index])
    table.loc["r0", "value"] = np.nan
    fit = jm.fit(table, mean_basis=7, random_basis=5)
    (row,) = fit.outliers().itertuples()
    others = table[(table.subject == 4) & (table.index != "r44")]
    expected = fit.predict(table.loc[["r44"]], others, interval="observation").iloc[0]
    assert (row.Index, row.weight) == ("r44", 1) and row.expected == pytest.approx(expected.estimate)
    assert row.z == pytest.approx((row.value - expected.estimate) / expected.se)


def test_they_survive_saving_but_not_without_subjects(with_typos, tmp_path):
    with_typos.save(tmp_path / "whole")
    loaded = jm.load(tmp_path / "whole")
    pd.testing.assert_frame_equal(loaded.outliers(), with_typos.outliers())
    pd.testing.assert_frame_equal(loaded.predict(TYPOS), with_typos.predict(TYPOS))
    with_typos.save(tmp_path / "shared", subjects=False)
    shared = jm.load(tmp_path / "shared")
    assert shared.notes == ()
    pd.testing.assert_frame_equal(shared.predict(TYPOS, TYPOS), with_typos.predict(TYPOS, TYPOS))
    with pytest.raises(jm.DataError, match="outliers needs the subjects' rows"):
        shared.outliers()


def test_plots_ring_them(with_typos):
    import matplotlib.pyplot as plt

    for ax, rows in ((with_typos.plot(), list(WRONG)), (with_typos.plot_subjects([30, 1])[0], [300, 306])):
        (rings,) = (line for line in ax.lines if line.get_fillstyle() == "none")
        assert sorted(rings.get_ydata()) == sorted(TYPOS.value[rows])
    plt.close("all")


def test_the_bootstrap_weighs_each_replicate(with_typos):
    spread = with_typos.bootstrap(lambda fit: fit.noise_var, n=8, kind="subject")
    assert spread.n_failed == 0 and spread.samples.max() < 1.5 * with_typos.noise_var


def test_a_study_may_be_weighed_in_pieces(with_typos, monkeypatch):
    whole = with_typos.outliers()
    monkeypatch.setattr("jaxmixed.estimation.fitted.weighing.ROWS_AT_ONCE", 37)
    pd.testing.assert_frame_equal(jm.smooth(TYPOS.set_axis(TYPOS.index + 1000)).outliers(), whole, rtol=1e-6)
