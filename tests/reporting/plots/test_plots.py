import io

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.contour import ContourSet
from presentation_cases import SIZES, awkward_study, grouped_fit, plain_fit, study

import jaxmixed as jm
from jaxmixed.api.fit import record_of
from jaxmixed.inference.curves.subject_curves import subject_curves
from jaxmixed.reporting.plots import canvas, residuals

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.filterwarnings("ignore::jaxmixed.FitWarning")]
SINGLE = ("plot", "plot_mean", "plot_components", "plot_covariance")


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def draw(ax):
    np.ravel(ax)[0].figure.savefig(io.BytesIO(), dpi=30)


def band_range(collection):
    heights = collection.get_paths()[0].vertices[:, 1]
    return heights.min(), heights.max()


def test_plots_use_the_given_axes_and_leave_the_settings_alone():
    figure, axes = plt.subplots(3, 3)
    before = dict(mpl.rcParams)
    for name, ax in zip(SINGLE, axes.flat, strict=False):
        assert getattr(plain_fit(), name)(ax=ax) is ax and ax.get_xlabel() == "time"
    assert list(plain_fit().plot_residuals(axes[2])) == list(axes[2])
    assert list(plain_fit().plot_subjects(ax=axes[1, 1:])) == list(axes[1, 1:])
    assert dict(mpl.rcParams) == before and plt.get_fignums() == [figure.number]


def test_group_means_and_differences_show_both_bands():
    fit, times = grouped_fit(), canvas.grid(record_of(grouped_fit()))
    ax = fit.plot_mean("arm", derivative=1)
    assert legend_of(ax) == ["control", "drug", "95% pointwise", "95% simultaneous"]
    assert "Mean at age = " in ax.get_title("left")
    expected = fit.mean_curve(times, derivative=1, at={"arm": "drug"})
    np.testing.assert_allclose(ax.lines[1].get_ydata(), expected["estimate"])
    groups = {"arm": "drug"}, {"arm": "control"}
    ax, expected = fit.plot_difference(*groups), fit.difference(*groups, times)
    for band, prefix in zip(ax.collections, ("band_", ""), strict=True):
        np.testing.assert_allclose(
            band_range(band), [expected[f"{prefix}lower"].min(), expected[f"{prefix}upper"].max()]
        )
    marked = np.isfinite(ax.lines[-1].get_ydata())
    assert 0 < marked.mean() < 1 and list(marked) == list(expected["band_lower"] * expected["band_upper"] > 0)


def test_a_subjects_panel_is_its_prediction():
    (ax,) = grouped_fit().plot_subjects(["4"], level=0.8)
    times, estimate = ax.lines[0].get_data()
    rows = study().query("subject == 4")
    expected = grouped_fit().predict(dict(rows.iloc[0]) | {"time": times}, level=0.8)
    np.testing.assert_allclose(estimate, expected["estimate"])
    np.testing.assert_allclose(
        band_range(ax.collections[0]), [expected["lower"].min(), expected["upper"].max()]
    )
    solid = times[np.isfinite(ax.lines[1].get_ydata())]
    assert (solid[0], solid[-1]) == (rows["time"].min(), rows["time"].max())


def test_a_changing_covariate_is_carried_forward():
    data = study().assign(age=np.random.default_rng(1).normal(size=210))
    fit, own = jm.fit(data, **SIZES, covariates="age"), data[:7].sort_values("time")
    times = np.append(fit.domain[0], own["time"] + 1e-3)
    expected = fit.predict({"subject": 1, "time": times, "age": np.append(own["age"].iloc[0], own["age"])})
    np.testing.assert_allclose(
        subject_curves(record_of(fit), np.array([0]), times, True)["estimate"][0], expected["estimate"]
    )


@pytest.mark.parametrize("as_dates", [False, True])
def test_curves_in_time_since_the_first_visit(as_dates):
    data = study()
    if as_dates:
        data["time"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data["time"] * 100, "D")
    fit = jm.fit(data, **SIZES, since_first=True)
    curves = subject_curves(record_of(fit), np.array([0]), record_of(fit).data.time[:7], True)
    np.testing.assert_allclose(curves["estimate"][0], fit.fitted[:7])


def test_residuals_are_those_of_leaving_a_row_out():
    data = study().assign(w=np.linspace(0.5, 2, 210))
    fit = jm.fit(data, **SIZES, weights="w")
    known = {"random_cov": fit.random_cov, "noise_var": fit.noise_var, "domain": fit.domain}
    row = (
        jm.fit(data.drop(5), **SIZES, weights="w", **known).predict(data[5:6], interval="observation").iloc[0]
    )
    predicted, standardized = residuals.left_out(record_of(fit))
    assert predicted[5] == pytest.approx(row["estimate"])
    assert standardized[5] == pytest.approx((data["value"][5] - row["estimate"]) / row["se"])


def test_labels_stay_text_without_warnings(caplog):
    name = "$\\bad{$ 体重 क"
    data = awkward_study().rename(columns={"value": name, "time": "$t_$"})
    data["arm"] = data["arm"].map({"drug": "_$x^$", "control": "对照"})
    fit = jm.fit(data, time="$t_$", value=name, **SIZES, varying="arm")
    ax = fit.plot_mean("arm")
    assert "_$x^$" in legend_of(ax) and ax.get_ylabel().startswith("$\\bad{$")
    difference = fit.plot_difference({"arm": "_$x^$"}, {"arm": "对照"})
    for axes in (ax, difference, fit.plot(), fit.plot_subjects(["$a_$", "_u"]), fit.plot_covariance()):
        draw(axes)
    assert not [record for record in caplog.records if "font" in record.getMessage() and record.levelno > 20]


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_dates_are_shown_as_dates(zone):
    data = study().assign(
        time=lambda d: pd.Timestamp("2015-01-01", tz=zone) + pd.to_timedelta(d.time * 365, "D")
    )
    ax = jm.fit(data, **SIZES).plot()
    draw(ax)
    assert "2016" in [label.get_text() for label in ax.get_xticklabels()]
    first = mpl.dates.num2date(ax.lines[0].get_xdata()[0])
    assert first.timestamp() == pytest.approx(data["time"].min().timestamp(), abs=0.01)


def test_a_large_study_is_sampled_and_says_so(monkeypatch):
    monkeypatch.setattr("jaxmixed.reporting.plots.subjects.MAX_CURVES", 10)
    first, second = plain_fit().plot(), plain_fit().plot()
    assert first.get_title("left") == "A random 10 of 30 subjects."
    assert len(first.collections[0].get_segments()) == 10
    np.testing.assert_array_equal(first.collections[1].get_offsets(), second.collections[1].get_offsets())


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_three_groups_have_bars_and_a_legend_beneath_and_dots_beyond_their_times(layout):
    data = study(45).assign(arm=lambda table: table["subject"] % 3).query("arm > 0 or time < 4")
    fit, (figure, ax) = jm.fit(data, **SIZES, varying="C(arm)"), plt.subplots(figsize=(4, 4), layout=layout)
    fit.plot_mean(by="arm", ax=ax)
    figure.canvas.draw()
    legend = ax.get_legend().get_window_extent()
    assert 0 <= legend.y0 < legend.y1 < ax.xaxis.label.get_window_extent().y0
    solid = [line.get_xydata() for line in ax.lines if line.get_linestyle() == "-"]
    ends = [points[np.isfinite(points[:, 1]), 0].max() for points in solid]
    assert ends[0] < 4 < 7 < min(ends[1:]) and sum(line.get_linestyle() == ":" for line in ax.lines) == 1
    bar = ax.collections[0].get_segments()[0]
    np.testing.assert_allclose(
        bar[:, 1], fit.mean_curve(bar[:1, 0], at={"arm": 0})[["lower", "upper"]].iloc[0]
    )


def test_the_centile_chart_draws_the_table():
    ax = grouped_fit().plot_centiles([0.1, 0.9], at={"arm": "drug"})
    times, values = ax.lines[1].get_data()
    np.testing.assert_allclose(values, grouped_fit().centiles(times, [0.9], at={"arm": "drug"}).estimate)
    followed = grouped_fit().plot_centiles([0.1, 0.9], at={"age": 40}, new=study().query("subject == 2"))
    expected = grouped_fit().centiles(times, [0.9], at={"arm": "drug", "age": 40})
    np.testing.assert_allclose(followed.lines[1].get_ydata(), expected.estimate)
    assert set(grouped_fit().centiles([1]).arm) == {"control"}
    assert (
        len(grouped_fit().plot_centiles().collections[-1].get_offsets()) == (study().arm == "control").sum()
    )


def test_the_unspanned_region_is_hatched():
    short = study(60).assign(time=lambda d: d["time"] / 10 + d["subject"] / 6)
    ax = jm.fit(short, **SIZES).plot_covariance(correlation=True)
    (region,) = (c.get_paths()[0] for c in ax.collections if isinstance(c, ContourSet))
    assert region.contains_point((1, 9)) and not region.contains_point((5, 5))


@pytest.mark.parametrize("random_sizes, rank", [([4, 5], None), ([4, 5], "auto"), ([5], "auto")])
def test_the_heat_map_marks_the_choice_and_the_unusable(random_sizes, rank):
    coarse = study().assign(time=lambda d: (d["time"] / 2).round())
    selection = jm.select(coarse, mean_basis=[4, 5, 9], random_basis=random_sizes, rank=rank, criterion="bic")
    ax, table = selection.plot(), selection.table
    across = "rank" if len(random_sizes) == 1 else "random_basis"
    expected = table.groupby(["mean_basis", across])["bic"].min().unstack() - table["bic"].min()
    np.testing.assert_allclose(ax.collections[0].get_array().filled(np.nan), expected, atol=1e-5)
    (chosen,) = (patch for patch in ax.patches if not patch.get_hatch())
    column, row = np.round(chosen.get_center()).astype(int)
    assert expected.iloc[row, column] < 1e-5 and ax.get_xlabel() == across
    assert {patch.get_center()[1] for patch in ax.patches if patch.get_hatch() == "xx"} >= {2}


def test_a_model_without_subjects_or_without_variation(tmp_path):
    grouped_fit().save(tmp_path / "model", subjects=False)
    shared = jm.load(tmp_path / "model")
    assert "95% of subjects' curves" in legend_of(shared.plot())
    for refused in (shared.plot_subjects, shared.plot_residuals, lambda: shared.plot_mean("age")):
        with pytest.raises(jm.DataError, match="rows"):
            refused()
    flat = jm.fit(study(), **SIZES, random_cov=0.0, noise_var=1.0)
    for ax in (flat.plot_components(), flat.plot_covariance(True)):
        assert "do not differ" in ax.get_title("left")


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda fit: fit.plot_subjects([999]), "no subject 999"),
        (lambda fit: fit.plot_subjects(n=1000), "from 1 to 100"),
        (lambda fit: fit.plot_mean("sex"), "'arm'"),
        (lambda fit: fit.plot_mean(["arm"]), "one covariate"),
        (lambda fit: fit.plot_residuals(plt.gca()), "3 matplotlib Axes"),
        (lambda fit: fit.plot("arm"), "one matplotlib Axes"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jm.DataError, match=message):
        call(grouped_fit())
