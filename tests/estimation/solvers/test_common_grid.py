"""On a common grid the start is already the maximum, also where Γ is singular."""

import pytest
from designs import dense_loglik

import jaxmixed as jm

TABLE = jm.datasets.paper_simulation(20)


@pytest.mark.parametrize(("mean_basis", "random_basis"), [(4, 10), (6, 10), (10, 4), (7, 7), (4, 14)])
def test_newton_has_nothing_left_to_do(mean_basis, random_basis):
    sizes = {"mean_basis": mean_basis, "random_basis": random_basis}
    start, from_afar = jm.fit(TABLE, **sizes, max_steps=0), jm.fit(TABLE, **sizes, method="newton")
    assert start.singular or random_basis < 10
    assert start.loglik == pytest.approx(from_afar.loglik, abs=1e-8)
    assert start.loglik == pytest.approx(dense_loglik(start, TABLE), abs=1e-8)
