"""What a device evaluates from a table, against the host's bases and designs."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

from jaxmixed.model.basis import BSplineBasis, FourierBasis, GaussianBasis, PeriodicFourierBasis, Polynomials
from jaxmixed.model.design import MeanDesign
from jaxmixed.model.knot_splines import ClampedSplines, PeriodicSplines

BASES = [
    BSplineBasis(7, 0.0, 3.0),
    BSplineBasis(10, 0.0, 3.0, 0),
    BSplineBasis(11, 0.0, 3.0, 1),
    BSplineBasis(9, 0.0, 3.0, 7),
    ClampedSplines.with_knots((0.001, 0.3, 0.9), 0.0, 3.0),
    PeriodicSplines.with_knots((0.3, 0.6, 2.1), 0.0, 3.0),
    PeriodicSplines.with_knots((1.5,), 0.0, 3.0),
    Polynomials(1, 0.0, 3.0, 0),
    Polynomials(2, 0.0, 3.0, 1),
    FourierBasis(6, 0.0, 3.0),
    PeriodicFourierBasis(5, 1.0, 3.0),
    GaussianBasis(6, -1.0, 3.0),
    GaussianBasis(1, 0.0, 3.0),
]
TIMES = np.arange(-5, 41) / 10  # beyond both ends, and on the knots

evaluate = jax.jit(lambda table, *arguments: table(*arguments))


def assert_padded(table, arguments, expected):
    with jax.enable_x64(True):
        found = np.asarray(evaluate(table, *arguments)).T
    expected = np.pad(expected, ((0, 0), (0, found.shape[1] - expected.shape[1])))
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-12 * np.abs(expected[5:36]).max())


@pytest.mark.parametrize("derivative", [0, 1, 2])
@pytest.mark.parametrize("basis", BASES, ids=lambda basis: f"{basis.kind}-{basis.size}-{basis.degree}")
def test_a_table_gives_the_basis(basis, derivative):
    assert_padded(basis.table(12, derivative), [TIMES], basis(TIMES, derivative))


@pytest.mark.parametrize("derivative", [0, 1])
@pytest.mark.parametrize("onset", [None, (0.0, 1.0, 1.0, 1.0, 1.0)])
def test_a_table_gives_the_design(onset, derivative):
    encoding = SimpleNamespace(varying_names=("a", "b"), constant_names=("c", "d"))
    design = MeanDesign(BSplineBasis(5, 0.0, 3.0), encoding, onset)
    covariates = np.random.default_rng(0).normal(size=(len(TIMES), 4))
    assert_padded(design.table(19, derivative), [TIMES, covariates.T], design(TIMES, covariates, derivative))
