"""`transform`, `family` and `censored` as users meet them."""

import json
import pickle
from functools import cache, partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from family_cases import LINES, OPTIONS, study
from jax.scipy.stats import beta
from scipy import special, stats
from studies import coverage

import jaxmixed as jm

SIZES = dict(mean_basis=5, random_basis=4)
ENTRIES = {
    "fit": partial(jm.fit, **SIZES),
    "select": lambda *data, **options: jm.select(*data, mean_basis=[4, 5], random_basis=4, **options).best,
    "smooth": jm.smooth,
}
each_entry = pytest.mark.parametrize("entry", ENTRIES.values(), ids=ENTRIES)


def skewed(power=0.0, n=60, seed=0):
    table = study("poisson", n, seed, (5, 10))
    eta = 2.5 + 0.7 * table.eta + np.random.default_rng(seed).normal(0, 0.25, len(table))
    return table.assign(value=np.exp(eta) if power == 0 else np.abs(eta) ** (1 / power))


@each_entry
@pytest.mark.parametrize(
    ("transform", "forward", "slope"),
    [
        ("log", np.log, lambda y: 1 / y),
        ("sqrt", np.sqrt, lambda y: 0.5 / np.sqrt(y)),
        (-0.5, lambda y: special.boxcox(y, -0.5), lambda y: y**-1.5),
    ],
)
def test_a_transform_is_the_fit_of_transformed_values_with_the_jacobian(entry, transform, forward, slope):
    table = skewed(n=30)
    fit, by_hand = entry(table, transform=transform), entry(table.assign(value=forward(table.value)))
    jacobian = np.log(slope(table.value)).sum()
    assert fit.transform == transform and fit.loglik == pytest.approx(by_hand.loglik + jacobian, abs=1e-5)
    assert fit.caic == pytest.approx(by_hand.caic - 2 * jacobian, abs=1e-4)
    np.testing.assert_allclose(forward(fit.fitted), by_hand.fitted, atol=1e-6)
    limits, new = ["estimate", "lower", "upper"], table.head(5)
    found, expected = (each.predict(new, interval="observation")[limits] for each in (fit, by_hand))
    np.testing.assert_allclose(forward(found), expected, atol=1e-6)
    pd.testing.assert_frame_equal(fit.mean_curve(scale="model"), by_hand.mean_curve(), atol=1e-6)


@each_entry
@pytest.mark.parametrize(("power", "chosen"), [(0, "log"), (0.5, "sqrt"), (1, None)])
def test_auto_finds_the_scale(entry, power, chosen):
    fit = entry(skewed(power), transform="auto", reml=power == 0)
    assert fit.transform == chosen and fit.reml == (power == 0)
    assert sum("The likelihood chose" in note for note in fit.notes) == 1


def test_zeros_under_a_root_have_a_likelihood_that_follows_the_units():
    table = skewed(0.5).assign(value=lambda rows: np.floor(rows.value / 2))
    fits = [jm.fit(table.assign(value=unit * table.value), transform="sqrt", **SIZES) for unit in (1, 1000)]
    assert (table.value == 0).any()
    assert fits[0].loglik == pytest.approx(fits[1].loglik + len(table) * np.log(1000))
    assert "Zeros rule out" in jm.fit(table, transform="auto", **SIZES).notes[-1]


def test_compare_works_across_transforms_and_families():
    table = skewed()
    found = jm.compare(*(jm.fit(table, transform=each, **SIZES) for each in (None, "sqrt", "log")))
    assert all(found[name].is_monotonic_decreasing for name in ("aic", "bic", "bic_i_scaled"))
    counts = study("negative_binomial")
    fits = [jm.fit(counts, family=each, **LINES) for each in ("poisson", "negative_binomial", "normal")]
    assert jm.compare(*fits[:2], bootstrap=9).p_value.iloc[1] == pytest.approx(0.1)
    with pytest.raises(jm.DataError, match="probabilities of counts and the other a density"):
        jm.compare(*fits)
    with pytest.raises(jm.DataError, match="REML fits on different scales"):
        jm.compare(*(jm.fit(table, transform=each, reml=True, **SIZES) for each in (None, "log")))


@each_entry
@pytest.mark.parametrize("kind", OPTIONS)
def test_curves_are_near_the_truth_and_all_that_a_fit_offers_works(entry, kind, tmp_path):
    table = study(kind, 60, visits=(5, 10))
    fit = entry(table, **OPTIONS[kind], covariates="arm")
    found = fit.predict(table, scale="model")
    assert fit.converged and 0.88 < coverage(found, table.eta) < 0.99
    assert np.std(found.estimate - table.eta) < 0.9 * np.std(table.eta)
    own = table[table.subject < 3]
    pd.testing.assert_frame_equal(
        fit.predict(own, own).iloc[:, :-1], fit.predict(own).iloc[:, :-1], rtol=1e-3
    )
    np.testing.assert_allclose(fit.scores(own), fit.components().scores.head(3), atol=1e-3)
    assert fit.test().p_value.item() > 0.01 and fit.test(robust=True).p_value.item() > 0.01
    assert np.isfinite(fit.influence().cook_mean).all() and fit.outliers().empty
    for by in ("parametric", "subject"):
        assert fit.bootstrap(lambda each: each.loglik, 2, kind=by).n_failed == 0
    assert entry(fit.simulate(seed=0), **OPTIONS[kind]).n_obs == fit.n_obs
    for subjects in (True, False):
        fit.save(tmp_path / "model", subjects=subjects)
        loaded = jm.load(tmp_path / "model")
        assert loaded.predict(own, own).equals(fit.predict(own, own))
        assert loaded.mean_curve(average="mean").equals(fit.mean_curve(average="mean"))
        assert not subjects or np.array_equal(loaded.fitted, fit.fitted)
    assert pickle.loads(pickle.dumps(fit)).predict(own).equals(fit.predict(own))


def has_rank_one(fit, plain, again):
    assert (
        np.linalg.matrix_rank(fit.random_cov, 1e-8) == 1 < plain.rank and fit.n_params == plain.n_params - 6
    )
    assert again(rank=1, start=fit).loglik == pytest.approx(fit.loglik, abs=0.05)


def has_the_best_rank(fit, plain, again):
    best = min((again(rank=rank) for rank in (1, 2, 3)), key=lambda each: each.bic)
    assert fit.n_params == best.n_params < plain.n_params and fit.bic == pytest.approx(best.bic, abs=0.2)


def is_smoother(fit, plain, again):
    roughness = [np.sum(np.diff(each.mean_coef, 2) ** 2) for each in (fit, plain)]
    assert 2 < fit.edf < 4 and roughness[0] < roughness[1] / 2
    np.testing.assert_allclose(again(mean_penalty=fit.mean_penalty).mean_coef, fit.mean_coef, atol=0.02)


def repeats(fit, plain, again):
    first, later = fit.mean_curve([0.2, 1.2]).estimate
    assert first == pytest.approx(later) and fit.loglik < plain.loglik


def has_its_knot_among_the_visits(fit, plain, again):
    """Without its knot a curve would be one cubic, whose third differences are constant."""
    times = np.linspace(*fit.domain, 101)
    knot, central = (
        times[2 + np.abs(np.diff(each.mean_curve(times, scale="model").estimate, 4)).argmax()]
        for each in (fit, plain)
    )
    assert knot < 0.4 and central == pytest.approx(0.5, abs=0.02)


@cache
def with_options(kind):
    """A function that fits a study whose visits crowd at the start, and its fit without further options."""
    table = study(kind).assign(time=lambda rows: rows.time**2)
    again = partial(jm.fit, table, **OPTIONS[kind], **SIZES)
    return again, again()


@pytest.mark.parametrize("kind", ["poisson", "censored"])
@pytest.mark.parametrize(
    ("options", "check"),
    [
        (dict(rank=1), has_rank_one),
        (dict(rank="auto"), has_the_best_rank),
        (dict(mean_penalty="auto"), is_smoother),
        (dict(period=1), repeats),
        (dict(knots="visits"), has_its_knot_among_the_visits),
    ],
    ids=lambda each: getattr(each, "__name__", ""),
)
def test_further_options_work(kind, options, check):
    again, plain = with_options(kind)
    fit = again(**options)
    assert fit.converged
    check(fit, plain, again)
    with pytest.raises((AssertionError, jm.DataError)):  # the check must notice if the option is ignored
        check(plain, plain, again)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (dict(family="poisson", transform="log"), "cannot be combined with transform"),
        (dict(family="poisson", censored=True), "cannot be combined with censored"),
        (dict(family="poisson", weights="size"), "exposure="),
        (dict(family="poisson", reml=True), "cannot be combined with reml"),
        (dict(family="poisson", method="em"), "cannot be combined with method"),
        (dict(family="poisson", random_cov=1, noise_var=1), "cannot be combined with noise_var"),
        (dict(censored=True, random_cov=1), "both random_cov and noise_var"),
        (dict(random_cov=1, within_cov=1, noise_var=1), "within_cov= belongs to within="),
        (dict(censored=True, reml=True), "cannot be combined with reml"),
        (dict(family="poisson", trials="size"), "trials= belongs to family='binomial'"),
        (dict(exposure="size"), "exposure= belongs to"),
        (dict(family="gamma"), "must be one of 'normal'"),
        (dict(family=jm.Family), "an instance"),
        (dict(transform="exp"), "transform must be"),
        (dict(transform="auto", penalty=lambda params: 0.0), "belongs to one scale"),
    ],
)
def test_pairs_that_do_not_work_are_refused_before_the_data_are_read(options, words):
    with pytest.raises(jm.DataError, match=words):
        jm.fit("absent.csv", **SIZES, **options)


@pytest.mark.parametrize("options", [dict(noise="smooth"), dict(outliers="downweight")], ids=str)
def test_smooth_refuses_what_a_family_has_no_use_for(options):
    with pytest.raises(jm.DataError, match=f"cannot be combined with {next(iter(options))}"):
        jm.smooth("absent.csv", family="poisson", **options)


@pytest.mark.parametrize(
    ("options", "column", "cell", "words"),
    [
        (OPTIONS["poisson"], "value", -1, "is negative"),
        (OPTIONS["poisson"], "value", 2.5, "not a whole number"),
        (OPTIONS["poisson"], "size", 0, "must be above 0"),
        (OPTIONS["binomial"], "value", 9, "more successes"),
        (OPTIONS["binomial"], "size", 2.5, "whole number"),
        (OPTIONS["binary"], "value", 2, "give the trials"),
        (OPTIONS["binary"], "value", "maybe", "yes or a no"),
        (dict(transform="log"), "value", 0, "is zero"),
        (dict(transform="sqrt"), "value", -3, "is negative"),
        (dict(censored="side"), "side", 2, "It must hold -1"),
        (dict(censored="side"), "side", None, "Write 0"),
        (dict(censored=True), "value", "<LOD", "Write the limit itself"),
    ],
)
def test_bad_input_names_its_row(options, column, cell, words):
    table = study("binomial").assign(side=0).rename(index=lambda row: row + 100)
    table["value"] = table.value + 1 if "transform" in options else table.value.clip(upper=1)
    bad = table.astype({column: object})
    bad.loc[117, "value"] = 1
    bad.loc[117, column] = cell
    with pytest.raises(jm.DataError, match=f"row 117.*{words}"):
        jm.fit(bad, **LINES, **options)
    with pytest.raises(jm.DataError, match=f"row 117.*{words}"):
        jm.fit(table, **LINES, **options).predict(table, history=bad)


def test_limits_are_read_from_text_and_words_from_yes_and_no(tmp_path):
    table = study("censored").round({"value": 3})
    signs = table.side.map({-1: "< ", 0: "", 1: ">="})
    table.assign(value=signs + table.value.astype(str).str.replace(".", ",")).to_csv(
        tmp_path / "a.csv", sep=";"
    )
    fit = jm.fit(tmp_path / "a.csv", censored=True, **LINES)
    assert fit.loglik == pytest.approx(jm.fit(table, censored=table.side.to_numpy(), **LINES).loglik)
    arrow = table.assign(value=signs + table.value.astype(str)).convert_dtypes(dtype_backend="pyarrow")
    assert jm.fit(arrow, censored=np.True_, **LINES).loglik == pytest.approx(fit.loglik)
    assert jm.fit(fit.simulate(seed=0), censored=True, **LINES).converged
    with pytest.raises(jm.DataError, match="detection limit.*censored=True"):
        jm.fit(tmp_path / "a.csv", **LINES)
    table = study("binary")
    words = jm.fit(table.assign(value=table.value.map({0: "No", 1: "yes"})), family="binomial", **LINES)
    assert words.loglik == jm.fit(table, family="binomial", **LINES).loglik


def test_a_one_for_below_the_limit_is_warned_of():
    table = study("censored").query("side <= 0")
    with pytest.warns(jm.FitWarning, match="among the lowest.*write -1"):
        jm.fit(
            table.assign(
                side=-table.side,
            ),
            censored="side",
            **LINES,
        )


@each_entry
@pytest.mark.parametrize("kind", ["poisson", "negative_binomial", "binary"])
def test_a_group_without_events_gets_a_finite_curve_and_an_honest_interval(entry, kind):
    table = study(kind, 60)
    fit = entry(table.assign(value=table.value * (table.arm == "a")), **OPTIONS[kind], covariates="arm")
    curve = fit.mean_curve([0.5], at={"arm": "b"}).iloc[0]
    assert fit.converged and any("no bound" in note for note in fit.notes)
    # No events in some 150 rows still allow a rate of one in 500.
    assert 0 < curve.estimate < 0.01 and 0.002 < curve.upper < 0.2
    with pytest.warns(jm.FitWarning, match="can miss a large effect"):
        fit.test()


def test_a_visit_at_which_all_is_censored_stays_below_its_limit():
    rng, subject, time = np.random.default_rng(0), np.repeat(np.arange(50), 5), np.tile(np.arange(5), 50)
    values = np.exp(8 - 2 * time + rng.normal(size=50)[subject] + rng.normal(0, 0.4, 250))
    table = pd.DataFrame(
        {"subject": subject, "time": time, "value": values.clip(50), "side": -1 * (values < 50)}
    )
    assert (table.side[time == 4] == -1).all()
    for entry in (jm.smooth, partial(jm.fit, mean_basis=5, random_basis=2, degree=1)):
        fit = entry(table, transform="log", censored="side")
        last = fit.mean_curve([4]).iloc[0]
        assert fit.converged and last.lower < 1 < last.upper < np.inf and last.estimate < 20


def test_notes_suggest_another_model_only_when_it_is_needed():
    def notes(table, **options):
        return " ".join(jm.fit(table, **LINES, **options).notes)

    assert "transform='log'" in notes(skewed()) and "transform" not in notes(skewed(1))
    assert "family='binomial'" in notes(study("binary")) and "small counts" in notes(study("poisson"))
    assert notes(study("poisson"), **OPTIONS["poisson"]) == ""
    table = study("poisson", 80)
    noisy = np.random.default_rng(0).negative_binomial(2, 1 / (1 + 4 * np.exp(table.eta)))
    with pytest.warns(jm.FitWarning, match="negative_binomial"):
        notes(table.assign(value=noisy), family="poisson")


def test_a_wrong_count_is_listed_and_smooth_warns_of_it():
    table = study("poisson", 100, visits=(10, 15))
    table.loc[7, "value"] = 10 * table.value[:12].max() + 30
    with pytest.warns(jm.FitWarning, match="keep their full weight"):
        listed = jm.smooth(table, **OPTIONS["poisson"]).outliers()
    assert listed.index[0] == 7 and listed.expected[7] < table.value[7] / 3


class Beta(jm.Family):
    link, dispersion = "logit", 10.0

    def log_density(self, value, eta, size, dispersion):
        mean = 1 / (1 + jnp.exp(-eta))
        return beta.logpdf(value, mean * dispersion, (1 - mean) * dispersion)

    def distribution(self, eta, size, dispersion):
        return stats.beta(special.expit(eta) * dispersion, special.expit(-eta) * dispersion)


def test_a_family_of_ones_own(tmp_path):
    table, family = study("binary", 60), Beta()
    table["value"] = family.distribution(table.eta, 1, 30.0).rvs(random_state=0)
    for entry in (ENTRIES["fit"], jm.smooth):
        fit = entry(table, family=family)
        assert fit.converged and fit.family == "Beta" and 22 < fit.dispersion < 42
    new = fit.predict(table, interval="observation")
    assert new.lower.min() > 0 and new.upper.max() < 1 and 0.94 < coverage(new, table.value) < 0.995
    fit.save(path := tmp_path / "model")
    assert jm.load(path).predict(table).equals(fit.predict(table))
    with pytest.raises(jm.DataError, match="load\\(path, family="):
        jm.load(path).predict(table, table)
    assert jm.load(path, family=family).predict(table, table).equals(fit.predict(table, table))
    with pytest.raises(jm.DataError, match="no finite log-density"):
        jm.smooth(table.assign(value=table.value + 0.5), family=family)


def test_a_family_must_be_written_in_jax():
    class InNumpy(jm.Family):
        def log_density(self, value, eta, size, dispersion):
            return -np.exp(eta)

    with pytest.raises(jm.DataError, match="must be written in jax.numpy"):
        jm.smooth(study("poisson"), family=InNumpy())


def test_the_command_line(run, no_pictures):
    table = study("poisson")
    table.to_csv("counts.csv", index=False)
    words = "--family", "poisson", "--exposure", "size", "--varying", "arm", "--json", "--out", "results"
    found = json.loads(run("smooth", "counts.csv", *words).out)
    fit = jm.smooth(table, **OPTIONS["poisson"], varying="arm")
    assert found["family"] == "poisson" and found["loglik"] == pytest.approx(fit.loglik, abs=1e-4)
    np.testing.assert_allclose(pd.read_csv("results/fitted.csv").residual, fit.residuals, atol=1e-4)
    curve = pd.read_csv("results/mean_curve.csv")
    assert (curve.population_estimate > curve.estimate).all()
    predicted = json.loads(run("predict", "results", "counts.csv", "--scale", "model", "--json").out)
    assert predicted["predictions"][0]["estimate"] == pytest.approx(
        np.log(fit.fitted[0] / table["size"][0]), abs=1e-4
    )
    loads = skewed().round(1)
    loads.assign(value=loads.value.where(loads.value >= 8, "<8")).to_csv("loads.csv", index=False)
    assert "rows below a limit" in run("smooth", "--transform", "0", "--censored", "loads.csv").out
    assert "--censored" in run("smooth", "loads.csv").err
    assert "line 2 " in run("smooth", "counts.csv", "--value", "eta", "--family", "poisson").err


def test_rows_that_are_exact_by_definition_do_not_sway_the_choice_of_scale():
    table = skewed()
    table = pd.concat([table, table.drop_duplicates("subject").assign(time=0.0, value=20.0)])

    def lead_of_log(unit):
        scaled = table.assign(value=unit * table.value)
        return jm.smooth(scaled, transform="log").aic - jm.smooth(scaled).aic

    assert lead_of_log(1) == pytest.approx(lead_of_log(1000), abs=0.01)


@pytest.mark.parametrize(
    "options",
    [
        dict(method="em", max_steps=5),
        dict(penalty=lambda params: jnp.sum(params.mean_coef**2)),
        dict(random_cov=1.0, noise_var=0.1),
        dict(weights="size", rank=2, mean_penalty=0.1, period=1, knots="visits"),
    ],
    ids=lambda options: next(iter(options)),
)
def test_a_transform_works_with_the_options_of_the_normal_model(options):
    table = skewed(n=30)
    fit = jm.fit(table, transform="log", **SIZES, **options)
    by_hand = jm.fit(table.assign(value=np.log(table.value)), **SIZES, **options)
    np.testing.assert_allclose(np.log(fit.fitted), by_hand.fitted, atol=1e-8)
    assert (fit.mean_curve(average="mean").estimate > fit.mean_curve().estimate).all()


def test_smooth_finds_noise_that_changes_among_censored_values():
    table = study("poisson", 150, visits=(8, 12))
    values = table.eta + np.random.default_rng(0).normal(0, 0.2 * 4**table.time)
    table = table.assign(value=values.clip(lower=0), side=-1 * (values < 0))
    fit = jm.smooth(table, censored="side", noise="smooth")
    np.testing.assert_allclose(
        fit.noise_variance([0.1, 0.9]) ** 0.5, 0.2 * 4 ** np.array([0.1, 0.9]), rtol=0.15
    )


@pytest.mark.parametrize("kind", ["negative_binomial", "censored"])
@pytest.mark.parametrize("criterion", ["gic", "caic"])
def test_select_by_a_criterion_that_passes_over_the_subjects(kind, criterion):
    found = jm.select(study(kind), **OPTIONS[kind], mean_basis=[4, 8], random_basis=4, criterion=criterion)
    assert getattr(found.best, criterion) == pytest.approx(found.table[criterion].min(skipna=False))
    alone = jm.fit(study(kind), **OPTIONS[kind], mean_basis=4, random_basis=4)
    assert found.table[criterion][0] == pytest.approx(getattr(alone, criterion), abs=1)


def test_subjects_who_differ_greatly_in_yes_or_no_are_not_taken_for_swings():
    table = study("binary", 150, visits=(8, 12))
    table["value"] = np.random.default_rng(0).random(len(table)) < special.expit(10 * table.eta)
    assert not any("hardly determine" in note for note in jm.fit(table, family="binomial", **SIZES).notes)


def test_select_does_not_reward_what_yes_or_no_cannot_tell():
    table = study("binary", 100, visits=(8, 12))
    table["value"] = np.random.default_rng(0).random(len(table)) < special.expit(6 * table.eta)
    assert jm.select(table, family="binomial", mean_basis=4, random_basis=[4, 8]).best.random_basis == 4
