"""On real data, `fit` and `select` reach the highest likelihood that anything else has found."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from designs import dense_loglik
from public_data import STUDIES, public_table
from shared_data import reference_table, shared_path

import jaxmixed as jm

PEER = pd.read_csv(Path(__file__).parents[2] / "fixtures" / "peer_loglik.csv", comment="#")
SIZES = ["mean_basis", "random_basis"]


@pytest.mark.parametrize("name", STUDIES)
def test_an_independent_programs_likelihood_is_reached(name):
    table, peer = public_table(name), PEER.query("data == @name").set_index(SIZES).loglik
    sizes = peer.index.unique("mean_basis").tolist()
    selected = jm.select(table, mean_basis=sizes, random_basis=sizes).table.set_index(SIZES).loglik
    assert len(peer) == len(selected) == 9
    for (mean_basis, random_basis), theirs in peer.items():
        fit = jm.fit(table, mean_basis=mean_basis, random_basis=random_basis)
        assert fit.converged and fit.loglik > theirs - 1e-3
        assert selected[mean_basis, random_basis] == pytest.approx(fit.loglik, abs=1e-3)
        if fit.loglik > theirs + 1e-3 or mean_basis == random_basis:  # a lead must be real
            assert fit.loglik == pytest.approx(dense_loglik(fit, table), abs=1e-6)


@pytest.mark.parametrize("name", ["cd4", "bone", "pbcseq", "growth", "chickweight"])
def test_every_best_known_likelihood_is_reached(name):
    table, best = reference_table(name), pd.read_csv(shared_path("best_loglik.csv")).query("data == @name")
    for row in best.itertuples():
        fit = jm.fit(table, mean_basis=row.mean_basis, random_basis=row.random_basis)
        assert fit.converged
        assert fit.loglik == pytest.approx(row.loglik, abs=1e-3)
        if (row.mean_basis + row.random_basis) % 7 == 0:
            assert fit.loglik == pytest.approx(dense_loglik(fit, table), abs=1e-6)
    selected = jm.select(table).table.merge(best, on=["mean_basis", "random_basis"])
    assert len(selected) == 49
    np.testing.assert_allclose(selected.loglik_x, selected.loglik_y, atol=1e-3, rtol=0)
