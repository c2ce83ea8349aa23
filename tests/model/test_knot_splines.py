import json

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.interpolate import BSpline

from jaxmixed.model.basis import PeriodicFourierBasis, basis_from_stored
from jaxmixed.model.clock import Clock
from jaxmixed.model.knot_splines import ClampedSplines, PeriodicSplines

KNOTS, LOW, HIGH = (-2.9, -2.5, -1.0, 0.0, 6.0), -3.0, 8.0
TIMES = np.r_[np.random.default_rng(0).uniform(-20, 30, 200), KNOTS, LOW]
CLAMPED, PERIODIC = (kind.with_knots(KNOTS, LOW, HIGH) for kind in (ClampedSplines, PeriodicSplines))


@pytest.mark.parametrize("degree", [0, 1, 2, 3, 7])
def test_clamped_splines_are_scipys(degree):
    basis = ClampedSplines.with_knots(KNOTS, LOW, HIGH, degree)
    scipys = BSpline(np.r_[[LOW] * (degree + 1), KNOTS, [HIGH] * (degree + 1)], np.eye(basis.size), degree)
    for derivative in range(degree + 2):
        expected = scipys(TIMES, derivative)
        np.testing.assert_allclose(basis(TIMES, derivative), expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("degree", [0, 1, 2, 3, 5])
@pytest.mark.parametrize("knots", [(), KNOTS[-1:], KNOTS])
def test_periodic_splines_are_scipys_with_tied_coefficients(degree, knots):
    basis = PeriodicSplines.with_knots(knots, LOW, HIGH, degree)
    cycles = np.concatenate([np.r_[LOW, knots] + k * (HIGH - LOW) for k in range(-9, 10)])
    tied = np.eye(basis.size)[(np.arange(len(cycles) - degree - 1) + degree) % basis.size]
    for derivative in range(degree + 1):
        expected = BSpline(cycles, tied, degree)(TIMES[:200], derivative)
        np.testing.assert_allclose(basis(TIMES[:200], derivative), expected, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("basis", [CLAMPED, PERIODIC])
def test_constant_integrals_and_grid(basis):
    many = np.random.default_rng(1).uniform(LOW, HIGH, (300, 70))
    np.testing.assert_allclose(basis(many) @ basis.constant, np.ones((300, 70)))
    integral, _ = quad(lambda t: basis(t)[2] * basis(t)[3], LOW, HIGH, points=KNOTS)
    assert basis.gram()[2, 3] == pytest.approx(integral)
    np.testing.assert_allclose(basis.grid(61)[::10], [LOW, *KNOTS, HIGH])


def test_centres_are_grevilles_points():
    np.testing.assert_allclose(CLAMPED(TIMES) @ CLAMPED.centres(), TIMES, atol=1e-6)
    even = PeriodicSplines.on_clock(6, Clock.linear(0, 24))
    np.testing.assert_allclose(even.centres(), [20, 0, 4, 8, 12, 16], atol=1e-12)
    np.testing.assert_allclose(even(even.centres()).diagonal(), 2 / 3)


def test_roughness_leaves_free_a_line_on_the_clock_or_a_constant_on_a_cycle():
    line = ClampedSplines.on_clock(CLAMPED.size, Clock.linear(0, 1)).centres()
    np.testing.assert_allclose(CLAMPED.roughness_root() @ np.c_[line, CLAMPED.constant], 0, atol=1e-12)
    assert np.linalg.matrix_rank(CLAMPED.roughness_root()) == CLAMPED.size - 2
    values, root = TIMES[: PERIODIC.size], PERIODIC.roughness_root()
    assert np.sum((root @ values) ** 2) == pytest.approx(np.sum(np.diff(np.r_[values, values[:2]], 2) ** 2))
    assert len(root) == np.linalg.matrix_rank(root) == PERIODIC.size - 1


@pytest.mark.parametrize("basis", [CLAMPED, PERIODIC, PeriodicFourierBasis(5, 0.0, 24.0)])
def test_stored_form_gives_the_basis_back(basis):
    assert basis_from_stored(json.loads(json.dumps(basis.to_stored())), 40) == basis


@pytest.mark.parametrize("knots", [None, list(KNOTS[1:]), list(KNOTS[::-1]), [*KNOTS[:-1], 9.0], ["1"] * 5])
def test_damaged_knots_are_refused(knots):
    with pytest.raises(ValueError, match="knots"):
        basis_from_stored(CLAMPED.to_stored() | {"knots": knots}, 40)
