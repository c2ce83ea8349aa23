import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from use_cases import KINDS, SIZES, dense_designs, dense_subjects, dense_weights, fitted, study, table_for

import jaxmixed as jm
from jaxmixed.api.fit import record_of
from jaxmixed.inference.curves import correction

NUMBERS = ["estimate", "se", "lower", "upper"]
HISTORY = study(2, seed=5).assign(subject=lambda rows: rows.subject + 100)
NEW = pd.DataFrame(
    {
        "subject": [3, 100, 999, 3, 101, 8, 999],
        "time": [0, 2.5, 4, 10, 7.1, 5, 9],
        "arm": ["treated", "control", "treated", "treated", "treated", "control", "control"],
        "dose": np.linspace(-1, 1, 7),
        "w": np.linspace(0.5, 2, 7),
    },
    index=list("gfedcba"),
)


def dense_prediction(fit, derivative=0, cov=None, noise_var=None):
    subjects, own = (
        dense_subjects(fit, study()),
        dict(zip((100, 101), dense_subjects(fit, HISTORY), strict=True)),
    )
    F, Z = dense_designs(fit, NEW, derivative)
    variances = fit.random_cov if cov is None else cov, noise_var or fit.noise_var
    answers = [
        dense.condition(subjects, *variances, F[[j]], Z[[j]], (own | {3: 3, 8: 8}).get(label))
        for j, label in enumerate(NEW.subject)
    ]
    return np.array([(estimate.item(), variance.item()) for estimate, variance in answers]).T


@pytest.mark.parametrize("derivative", [0, 1, 2])
@pytest.mark.parametrize("kind", ["plain", "groups", "shaped", "rank_one", "zero", "known"])
def test_equals_dense_conditioning(kind, derivative):
    fit = fitted(kind)
    estimate, variance = dense_prediction(fit, derivative)
    table = fit.predict(NEW, HISTORY, derivative=derivative)
    assert_allclose(table.estimate, estimate, atol=1e-7)
    assert_allclose(table.se**2, variance, rtol=1e-7)
    assert table.source.tolist() == ["fit", "history", "mean", "fit", "history", "fit", "mean"]
    assert table.index.equals(NEW.index)
    if not derivative:
        noisy = fit.predict(NEW, HISTORY, level=0.8, interval="observation", uncertainty="plugin")
        sd = np.sqrt(variance + fit.noise_var / dense_weights(fit, NEW))
        assert_allclose([noisy.lower, noisy.upper], stats.norm.interval(0.8, estimate, sd), atol=1e-6)


@pytest.mark.parametrize("kind", ["shaped", "fourier"])
@pytest.mark.parametrize("derivative", [1, 2])
def test_derivatives_equal_finite_differences(kind, derivative):
    def at(shift, order):
        new = NEW.assign(time=NEW.time + shift)
        return fitted(kind).predict(new, HISTORY, derivative=order, extrapolate=True).estimate

    assert_allclose(
        at(0, derivative), (at(1e-6, derivative - 1) - at(-1e-6, derivative - 1)) / 2e-6, atol=1e-6
    )


@pytest.mark.parametrize("kind", KINDS)
def test_a_row_alone_equals_the_row_in_a_batch_and_history_equals_the_fit(kind):
    fit, data = fitted(kind), table_for(kind)
    batch = fit.predict(data)
    assert_allclose(batch.estimate, fit.fitted)
    assert_frame_equal(fit.predict(data.iloc[[7]]), batch.iloc[[7]], rtol=1e-10)
    assert_frame_equal(fit.predict(data, history=data)[NUMBERS], batch[NUMBERS], rtol=1e-10)
    assert list(fit.predict(data.iloc[:0]).columns) == list(batch.columns)
    assert (batch.upper - batch.estimate >= 1.9599 * batch.se).all()


def test_outside_the_domain_is_refused_or_continued():
    fit, far = fitted("plain"), pd.DataFrame({"subject": [3], "time": [14.0]})
    with pytest.raises(jm.DataError, match=r"outside the domain.*14.*extrapolate=True"):
        fit.predict(far)
    with pytest.raises(jm.DataError, match="rows of history"):
        fit.predict(NEW, HISTORY.assign(time=11.0))
    F, Z = dense_designs(fit, far)
    assert_allclose(
        fit.predict(far, extrapolate=True).estimate, F @ fit.mean_coef + Z @ fit.random_coef.loc[3]
    )


@pytest.mark.parametrize("label", [3.0, "3", np.int8(3)])
@pytest.mark.parametrize("dtype", [None, "category"])
def test_labels_match_across_types(label, dtype):
    table = fitted("plain").predict({"subject": pd.Series([label], dtype=dtype), "time": [0.0]})
    assert (table.subject[0], table.source[0]) == (label, "fit")
    assert table.estimate[0] == pytest.approx(dense_prediction(fitted("plain"))[0, 0])


@pytest.mark.parametrize("kind", ["dates", "since_first"])
def test_dates_equal_numbers_in_the_time_unit(kind):
    fit, data = fitted(kind), table_for(kind)
    origin = data.groupby("subject").time.transform("min") if kind == "since_first" else data.time.min()
    numbers = data.assign(time=(data.time - origin) / pd.Timedelta(days=7 if kind == "dates" else 1))
    options = {"covariates": "dose", "varying": "arm", "weights": "w", "mean_penalty": 0.01}
    expected = jm.fit(numbers, **SIZES, **(options if kind == "dates" else {})).predict(numbers, derivative=1)
    table = fit.predict(data, derivative=1)
    assert_frame_equal(table[NUMBERS], expected[NUMBERS], atol=1e-7)
    assert table.time.equals(data.time)


def test_a_date_needs_the_first_visit():
    with pytest.raises(jm.DataError, match="first visit.*nobody"):
        fitted("since_first").predict({"subject": ["nobody"], "time": [pd.Timestamp("2021-01-01")]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 95}, "level"),
        ({"derivative": 3}, "derivative"),
        ({"interval": "observation", "derivative": 1}, "Noise has no derivative"),
        ({"uncertainty": "all"}, "uncertainty must be"),
        ({"uncertainty": "full", "replicates": 5}, "replicates must be.*19"),
        ({"uncertainty": "full", "seed": -1}, "seed"),
        ({"extrapolate": None}, "extrapolate"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(jm.DataError, match=message):
        fitted("plain").predict(NEW, **options)


def test_the_correction_equals_finite_differences_of_dense_formulas():
    fit = fitted("plain")
    subjects, errors, frame = (
        dense_subjects(fit, study()),
        correction.variance_errors(record_of(fit)),
        record_of(fit).information.frames[0],
    )

    def change(error):
        """(vech D, τ) as a change in (vech Γ, σ²)."""
        D = dense.unpack(error, 0, 4)[1]
        return dense.pack([], frame @ D @ frame.T + error[-1] * fit.random_cov, error[-1] * fit.noise_var)

    def slope(function, error):
        theta, step = dense.pack([], fit.random_cov, fit.noise_var), 1e-6 * change(error)
        return (
            function(*dense.unpack(theta + step, 0, 4)[1:]) - function(*dense.unpack(theta - step, 0, 4)[1:])
        ) / 2e-6

    # The errors' covariance is the inverse of the information that β leaves of each subject's.
    information = np.zeros((11, 11))
    for F, Z, *_ in subjects:
        precision = np.linalg.inv(Z @ fit.random_cov @ Z.T + fit.noise_var * np.eye(len(Z)))
        left = precision - precision @ F @ fit.mean_cov @ F.T @ precision
        changes = [dense.unpack(change(unit), 0, 4)[1:] for unit in np.eye(11)]
        changes = np.array([Z @ cov @ Z.T + noise_var * np.eye(len(Z)) for cov, noise_var in changes])
        information += np.einsum("rab,sba->rs", precision @ changes, left @ changes) / 2
    assert_allclose(errors.root.T @ information @ errors.root, np.eye(11), atol=1e-8)

    def log_det(cov, noise_var):
        return np.linalg.slogdet(dense.gls(subjects, cov, noise_var)[1])[1] / 2

    assert_allclose(information @ errors.shortfall, [slope(log_det, unit) for unit in np.eye(11)], atol=1e-6)

    (_, Z, *_), z = subjects[8], dense_designs(fit, NEW)[1][5]

    def marginal(cov, noise_var, Z=Z):
        return Z @ cov @ Z.T + noise_var * np.eye(len(Z))

    def weights(cov, noise_var):
        return np.linalg.solve(marginal(cov, noise_var), Z @ cov @ z)

    def unknown(cov, noise_var):
        return z @ cov @ z - z @ cov @ Z.T @ weights(cov, noise_var)

    row, at_fit = fit.predict(NEW).iloc[5], (fit.random_cov, fit.noise_var)
    moves = np.array([slope(weights, error) for error in errors.root.T])
    excess = np.trace(moves @ marginal(*at_fit) @ moves.T) + slope(unknown, errors.shortfall)
    excess += errors.shortfall[-1] * (row.se**2 - unknown(*at_fit))
    assert row.upper - row.estimate == pytest.approx(stats.norm.ppf(0.975) * np.sqrt(row.se**2 + excess))

    f = dense_designs(fit, NEW)[0][5]

    def mean_variance(cov, noise_var):
        return f @ dense.gls(subjects, cov, noise_var)[1] @ f

    def mean_weights(cov, noise_var):
        """Of the rows in the mean curve, in units that make the rows independent at the fit."""
        c = dense.gls(subjects, cov, noise_var)[1] @ f
        return np.concatenate(
            [
                np.linalg.solve(marginal(cov, noise_var, Z), F @ c) @ np.linalg.cholesky(marginal(*at_fit, Z))
                for F, Z, *_ in subjects
            ]
        )

    variance = mean_variance(*at_fit) + slope(mean_variance, errors.shortfall)
    variance += sum(np.sum(slope(mean_weights, error) ** 2) for error in errors.root.T)
    df = 2 * mean_variance(*at_fit) ** 2 / sum(slope(mean_variance, error) ** 2 for error in errors.root.T)
    row = fit.mean_curve([5.0]).iloc[0]
    assert row.upper - row.estimate == pytest.approx(stats.t.ppf(0.975, df) * np.sqrt(variance), rel=1e-6)
    assert row.se**2 == pytest.approx(variance)


def test_limits_follow_the_units():
    data = study()
    other = jm.fit(data.assign(value=1e6 - 1e3 * data.value, time=7 * data.time), **SIZES, domain=(0, 70))
    table = other.predict(NEW.assign(time=7 * NEW.time))
    assert_allclose((1e6 - table.lower) / 1e3, fitted("plain").predict(NEW).upper, atol=1e-5)


def test_full_uncertainty_is_seeded_wider_and_the_same_row_by_row():
    fit, options = fitted("plain"), {"uncertainty": "full", "replicates": 19, "seed": 1}
    default, full = fit.predict(NEW, HISTORY), fit.predict(NEW, HISTORY, **options)
    assert_frame_equal(full[["estimate", "se"]], default[["estimate", "se"]])
    assert (full.upper >= default.upper).all() and (full.upper > default.upper).any()
    assert (full.upper - full.estimate < 4 * full.se).all()
    record_of(fit).memo.clear()
    assert_frame_equal(fit.predict(NEW.iloc[[1, 5]], HISTORY, **options), full.iloc[[1, 5]])
    curve = fit.mean_curve(**options)
    assert (curve.band_upper >= curve.upper).all() and (curve.upper >= fit.mean_curve().upper).all()
    assert_frame_equal(
        fitted("known").predict(NEW, **options), fitted("known").predict(NEW, uncertainty="plugin")
    )


def test_calibration_finds_students_t():
    from jaxmixed.inference.curves.calibration import _covering

    sds = np.sqrt(stats.chi2.ppf((np.arange(2000) + 0.5) / 2000, 5) / 5)[:, None]
    assert _covering(0 * sds, sds, np.ones(1), 0.95)[0] == pytest.approx(stats.t.ppf(0.975, 5), rel=2e-3)


def test_rows_do_not_widen_an_interval_where_the_covariance_is_unidentified():
    data = study(60)
    fit = jm.fit(data.assign(time=data.subject % 9 + data.time / 5), mean_basis=5, random_basis=8)
    new = pd.DataFrame({"subject": np.repeat(np.arange(60), 9), "time": np.tile(np.arange(1.0, 10), 60)})
    known, unknown = fit.predict(new), fit.predict(new.drop(columns="subject"))
    # The error in β enters the two differently, hence the margin.
    assert (known.upper - known.lower < 2 * (unknown.upper - unknown.lower)).all()
