import dense
import numpy as np
import pytest
from designs import assert_close, dense_subjects, designs, irregular, parameters
from public_data import STUDIES, public_table
from shared_data import reference_table

import jaxmixed as jm

SIMULATION = jm.datasets.paper_simulation(30, seed=1)


def dense_bic_i_scaled(fit, table, largest_mean):
    """The three rules of docs/method.md, applied to Appendix B; also which information was used."""
    F, Z = designs(table, largest_mean, fit.random_basis)
    s = np.std(table.value - F @ np.linalg.lstsq(F, table.value)[0])
    subjects = dense_subjects(table.assign(value=table.value / s), fit.mean_basis, fit.random_basis)
    params = fit.mean_coef / s, fit.random_cov / s**2, fit.noise_var / s**2
    seen = np.array([np.abs(Z).max(axis=0) > 1e-12 for _, Z, _ in subjects], dtype=float)
    informed = np.r_[np.ones(fit.mean_basis), (seen.T @ seen)[np.triu_indices(fit.random_basis)], 1] > 0
    for kind in (dense.information, dense.expected_information):
        matrix = kind(subjects, *params)[np.ix_(informed, informed)]
        if (
            np.linalg.eigvalsh(matrix / np.sqrt(np.abs(np.outer(matrix.diagonal(), matrix.diagonal()))))[0]
            > 0
        ):
            break
    penalty = informed.sum() * np.log(fit.n_subjects / (2 * np.pi)) + np.linalg.slogdet(matrix)[1]
    return -2 * fit.loglik + penalty, kind.__name__


def test_criteria_equal_the_papers_formulas():
    table = irregular(n=60)
    weights = 5 + 4 * table.time.to_numpy()
    fit = jm.fit(table, mean_basis=5, random_basis=4, weights=weights)
    log_det = np.linalg.slogdet(dense.information(dense_subjects(table, 5, 4, weights), *parameters(fit)))[1]
    assert fit.n_params == 16
    assert fit.aic == pytest.approx(-2 * fit.loglik + 32)
    assert fit.bic == pytest.approx(-2 * fit.loglik + 16 * np.log(60))
    assert fit.bic_i == pytest.approx(-2 * fit.loglik + 16 * np.log(60 / (2 * np.pi)) + log_det, abs=1e-7)


def test_bic_i_scaled_uses_one_scale_and_the_expected_information_where_bic_i_is_undefined():
    used = set()
    for m in (4, 10):
        selection = jm.select(SIMULATION, mean_basis=[5, 9], random_basis=m, criterion="bic")
        expected, kind = dense_bic_i_scaled(selection.best, SIMULATION, 9)
        assert selection.best.bic_i_scaled == pytest.approx(expected, abs=1e-6)
        assert np.isnan(selection.best.bic_i) == (kind == "expected_information")
        used.add(kind)
    assert len(used) == 2


def test_entries_of_gamma_without_information_are_left_out_and_noted():
    table = irregular(n=300, m_r=7, rows=(3, 6), seed=3)
    table["time"] = np.random.default_rng(0).uniform(0, 0.85, 300)[table.subject] + 0.15 * table.time
    fit = jm.fit(table, mean_basis=4, random_basis=7)
    assert np.isnan(fit.bic_i) and "unidentified" in " ".join(fit.notes)
    assert fit.bic_i_scaled == pytest.approx(dense_bic_i_scaled(fit, table, 4)[0], abs=1e-3)


@pytest.mark.parametrize("name", ["simulation", "irregular", "wages", "cd4", "bone"])
def test_units_change_neither_the_curves_nor_the_choice(name):
    made = {"simulation": SIMULATION, "irregular": irregular(n=50, m_r=5)}
    table = made[name] if name in made else (public_table if name in STUDIES else reference_table)(name)
    table = table.assign(time=np.round(table.time * 100))  # whole numbers survive the shift exactly
    sizes = {"mean_basis": [4, 6, 9], "random_basis": [4, 6, 9]}
    base = jm.select(table, **sizes)
    for scale, shift, later in ((1e-6, 0, 0), (1e6, 0, 0), (1, 1e6 * table.value.std(), 0), (1, 0, 1.7e9)):
        other = jm.select(table.assign(value=table.value * scale + shift, time=table.time + later), **sizes)
        assert (other.best.mean_basis, other.best.random_basis) == (
            base.best.mean_basis,
            base.best.random_basis,
        )
        assert_close((other.best.fitted - shift) / scale, base.best.fitted, 1e-7)
        differences = other.table.bic_i_scaled - base.table.bic_i_scaled
        assert np.ptp(differences) < 0.01


def test_the_table_and_the_best_fit():
    selection = jm.select(SIMULATION)
    table = selection.table
    assert list(table) == [
        *("mean_basis", "random_basis", "loglik", "n_params", "aic", "bic", "bic_i", "bic_i_scaled"),
        *("converged", "singular", "note"),
    ]
    assert len(table) == 49 and table.converged.all()
    assert selection.best.bic_i_scaled == table.bic_i_scaled.min()
    assert selection.best_by("aic").aic == table.aic.min()
    assert (table.note[table.bic_i.isna()] != "").all()
    alone = jm.fit(SIMULATION, mean_basis=selection.best.mean_basis, random_basis=selection.best.random_basis)
    assert_close(selection.best.fitted, alone.fitted, 1e-9)
    assert f"mean_basis={alone.mean_basis}, random_basis={alone.random_basis}" in selection.summary()


def test_a_choice_at_the_top_and_an_undefined_criterion_are_announced():
    with pytest.warns(jm.FitWarning, match=r"top of the searched range \(random_basis=5\)"):
        assert jm.select(SIMULATION, mean_basis=5, random_basis=[4, 5]).notes
    with pytest.warns(jm.FitWarning, match="bic_i is undefined for"):
        assert np.isfinite(jm.select(SIMULATION, criterion="bic_i").best.bic_i)


def test_widening_is_advised_only_where_bic_agrees():
    milk = public_table("Milk")
    with pytest.warns(jm.FitWarning, match="top of the searched range") as caught:
        selection = jm.select(milk, mean_basis=10, random_basis=[4, 5, 10])
    said, by_bic = " ".join(str(warning.message) for warning in caught), selection.best_by("bic")
    assert by_bic.random_basis < selection.best.random_basis == 10
    assert (
        f"chooses mean_basis=10, random_basis={by_bic.random_basis}" in said and "widen" not in said.lower()
    )
    with pytest.warns(jm.FitWarning, match="widen the range of mean_basis, or"):
        jm.select(milk, mean_basis=[4, 6], random_basis=[4, 5, 10])


def test_unsupported_candidates_keep_their_rows():
    six_times = SIMULATION[np.isin(np.arange(len(SIMULATION)) % 50, [0, 10, 20, 30, 40, 49])]
    table = jm.select(six_times).table
    usable = (table.mean_basis <= 6) & (table.random_basis <= 5)
    assert len(table) == 49 and (table.loglik.notna() == usable).all()
    assert table.note[~usable].str.contains("rank-deficient|not separable").all()
    with pytest.raises(jm.DataError, match="none of the candidates.*largest usable"):
        jm.select(six_times, random_basis=[8, 9])


@pytest.mark.parametrize(
    "options",
    [
        {"mean_basis": range(4, 10**12)},
        {"mean_basis": range(4, 200), "random_basis": range(4, 40)},
        {"random_basis": []},
    ],
)
def test_absurd_grids_are_refused(options):
    with pytest.raises(jm.DataError, match="200|limit|empty"):
        jm.select(SIMULATION, **options)
