import dense
import numpy as np
import pandas as pd
import pytest
from designs import assert_close, dense_loglik, dense_subjects, irregular
from shared_data import reference_table, shared_path

import jaxmixed as jm
from jaxmixed.results.fit import record_of

TABLE = irregular(n=80, rows=(3, 10), m_r=5)


def error(fit, table):
    return np.mean((fit.fitted - table.truth) ** 2)


def test_the_result_maximizes_its_penalized_likelihood():
    fit = jm.smooth(TABLE)
    assert isinstance(fit, jm.Fit) and fit.converged and np.isfinite([fit.aic, fit.bic_i, fit.gic]).all()
    assert fit.loglik == pytest.approx(dense_loglik(fit, TABLE), abs=1e-6)
    subjects, prior = dense_subjects(TABLE, fit.mean_basis, fit.random_basis), record_of(fit).model.cov_prior

    def objective(beta, factor, noise_var):
        ratio = np.linalg.solve(factor @ factor.T, prior.target)
        penalty = prior.strength * (np.trace(ratio) - np.linalg.slogdet(ratio)[1])
        penalty += fit.n_subjects * fit.mean_penalty * np.sum(np.diff(beta, 2) ** 2)
        return dense.loglik(subjects, beta, factor @ factor.T, noise_var) - penalty / 2

    rng, factor = np.random.default_rng(0), np.linalg.cholesky(fit.random_cov)
    at_fit = objective(fit.mean_coef, factor, fit.noise_var)
    for _ in range(3):
        step, turn = 1e-3 * rng.normal(size=fit.mean_basis), 1e-3 * factor @ rng.normal(size=factor.shape)
        ends = [
            objective(fit.mean_coef + s * step, factor + s * turn, fit.noise_var * (1 + s * 1e-3))
            for s in (1, -1)
        ]
        assert max(ends) < at_fit
        assert abs(ends[0] - ends[1]) < 0.05 * (2 * at_fit - sum(ends))


def test_units_and_row_order_do_not_matter():
    table = TABLE.assign(
        time=np.round(TABLE.time * 1000), value=TABLE.value + TABLE.time * TABLE.value.diff().fillna(0) / 5
    )
    base = jm.smooth(table)
    for scale, shift, later in ((1e-6, 0, 1.7e9), (1e6, 1e12, 0)):
        other = table.assign(value=table.value * scale + shift, time=table.time * 60 + later).iloc[::-1]
        assert_close((jm.smooth(other).fitted[::-1] - shift) / scale, base.fitted, 1e-5)


def test_it_is_more_accurate_than_select_in_the_papers_simulation():
    tables = [jm.datasets.paper_simulation(30, seed) for seed in range(4)]
    smoothed, selected = (
        sum(error(f(t), t) for t in tables) for f in (jm.smooth, lambda t: jm.select(t).best)
    )
    assert smoothed < 0.93 * selected


def test_changing_noise_is_found_only_where_it_exists():
    table = irregular(n=150, rows=(6, 12), noise=0)
    noise = np.random.default_rng(0).normal(size=len(table))
    assert np.ptp(jm.smooth(table.assign(value=table.truth + 0.3 * noise)).noise_variance([0, 0.5, 1])) == 0
    table["value"] = table.truth + 0.1 * np.exp(2 * table.time) * noise
    fit, times = jm.smooth(table), np.array([0.15, 0.5, 0.85])
    np.testing.assert_allclose(np.sqrt(fit.noise_variance(times)), 0.1 * np.exp(2 * times), rtol=0.2)
    weights = fit.noise_var / fit.noise_variance(table.time)
    assert fit.loglik == pytest.approx(dense_loglik(fit, table, weights), abs=1e-6)
    assert error(fit, table) < error(jm.smooth(table, noise="constant"), table)


def test_a_mean_with_fine_detail_gets_a_finer_basis():
    wave = 3 * np.sin(2 * np.pi * 14 * TABLE.time)
    table = TABLE.assign(value=TABLE.value + wave, truth=TABLE.truth + wave)
    assert error(jm.smooth(table), table) < 0.3**2


def test_gaps_few_times_and_groups():
    gap = TABLE[(TABLE.time < 0.3) | (TABLE.time > 0.7)]
    assert error(jm.smooth(gap), gap) < 0.3**2
    three = jm.datasets.paper_simulation(40).iloc[np.isin(np.arange(2000) % 50, [0, 25, 49])]
    assert "too few times" in " ".join(jm.smooth(three).notes)
    treated = TABLE.subject % 2
    grouped = TABLE.assign(
        arm=np.where(treated, "b", "a"), value=TABLE.value + 5 * treated * np.sin(6 * TABLE.time)
    )
    grouped["truth"] += grouped.value - TABLE.value
    fit = jm.smooth(grouped, varying="arm", reml=True)
    assert fit.converged and fit.reml and error(fit, grouped) < 0.3**2
    with pytest.raises(jm.DataError, match="single row"):
        jm.smooth(irregular(rows=(1, 1)))


@pytest.mark.parametrize(("name", "best_peer"), [("cd4", 267.6), ("bone", 0.04274), ("chickweight", 6.311)])
def test_held_out_error_and_coverage(name, best_peer):
    table = reference_table(name).assign(fold=pd.read_csv(shared_path(f"folds/{name}.csv")).fold)
    domain = table.time.min(), table.time.max()
    predicted = pd.concat(
        jm.smooth(table[table.fold != k], domain=domain).predict(
            table[table.fold == k], interval="observation"
        )
        for k in range(1, 6)
    )
    values = table.value[predicted.index]
    assert np.sqrt(np.mean((predicted.estimate - values) ** 2)) < best_peer
    assert 0.92 <= values.between(predicted.lower, predicted.upper).mean() <= 0.98


def test_an_effect_that_looks_straight_keeps_room_to_bend():
    fit = jm.smooth(TABLE.assign(arm=np.where(TABLE.subject % 2, "b", "a")), varying="arm")
    assert fit.edf > jm.smooth(TABLE).edf + 4.5  # a straight line would add 2
