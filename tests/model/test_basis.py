import json

import dense
import numpy as np
import pytest
from scipy.integrate import quad_vec

from jaxmixed.model.basis import BASES, BSplineBasis, basis_from_stored

TIMES = np.r_[np.random.default_rng(0).uniform(-3, 8, 50), -3, 8]


@pytest.mark.parametrize(("size", "degree"), [(4, 3), (9, 3), (5, 0), (2, 1), (7, 2), (9, 5), (12, 7)])
def test_bsplines_and_their_derivatives_equal_scipys_inside_and_outside_the_domain(size, degree):
    times = np.r_[TIMES, -3.5, 9]
    for derivative in range(min(degree, 2) + 1):
        expected = dense.bspline(times, size, -3, 8, degree, derivative)
        np.testing.assert_allclose(BSplineBasis(size, -3, 8, degree)(times, derivative), expected, atol=1e-12)


def test_the_largest_time_belongs_to_the_last_interval():
    np.testing.assert_allclose(BSplineBasis(6, 0, 1)(1.0), [0, 0, 0, 1 / 6, 4 / 6, 1 / 6], atol=1e-15)


def test_fourier_and_gaussian_values():
    angle = 2 * np.pi * 0.3
    expected = [1, np.sin(angle), np.cos(angle), np.sin(2 * angle)]
    np.testing.assert_allclose(BASES["fourier"](4, 0, 10)(3.0), expected)
    bumps = np.exp(-((3 - np.array([2.5, 7.5])) ** 2) / (2 * 5**2))
    np.testing.assert_allclose(BASES["gaussian"](3, 0, 10)(3.0), [1, *bumps])


@pytest.mark.parametrize("kind", BASES)
def test_every_basis_spans_constants_and_has_the_right_derivatives_and_gram_matrix(kind):
    basis = BASES[kind](7, -3, 8)
    np.testing.assert_allclose(basis(TIMES) @ basis.constant, 1)
    for order in (1, 2):
        slope = (basis(TIMES + 1e-6, order - 1) - basis(TIMES - 1e-6, order - 1)) / 2e-6
        np.testing.assert_allclose(basis(TIMES, order), slope, atol=1e-6)
    np.testing.assert_allclose(
        basis.gram(), quad_vec(lambda t: np.outer(basis(t), basis(t)), -3, 8)[0], atol=1e-7
    )


@pytest.mark.parametrize("kind", BASES)
def test_every_basis_has_a_roughness_that_ignores_constants_and_a_stored_form(kind):
    basis = BASES[kind](7, -3, 8, 2)
    root = basis.roughness_root()
    assert 0 < np.linalg.matrix_rank(root) == len(root) < basis.size
    np.testing.assert_allclose(root @ basis.constant, 0, atol=1e-12)
    assert basis_from_stored(json.loads(json.dumps(basis.to_stored())), largest=7) == basis
    with pytest.raises(ValueError, match="size"):
        basis_from_stored(basis.to_stored(), largest=6)


@pytest.mark.parametrize("degree", [1, 2, 3, 5])
def test_the_centres_of_bsplines_are_the_coefficients_of_time_itself(degree):
    basis = BSplineBasis(9, -3, 8, degree)
    np.testing.assert_allclose(basis(TIMES) @ basis.centres(), TIMES, atol=1e-12)
