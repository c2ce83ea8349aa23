import numpy as np
import pytest
from designs import assert_close

from jaxmixed.selection.smoothing.inverses import ExplicitInverse, FactoredInverse, inverse_of


@pytest.mark.parametrize("kind", [ExplicitInverse, FactoredInverse])
@pytest.mark.parametrize("shape", [(40, 3, 5), (2, 9, 4), (30, 1, 2)])
def test_both_forms_are_the_dense_inverse(kind, shape):
    rng = np.random.default_rng(0)
    loadings, basis = rng.normal(size=shape), rng.normal(size=(*shape[:2], 3))
    dense, inverse = np.linalg.inv(np.eye(shape[1]) + loadings @ loadings.mT), kind(loadings)
    assert inverse.log_det == pytest.approx(-np.linalg.slogdet(dense)[1].sum())
    assert_close(inverse.times(basis), dense @ basis, 1e-10)
    assert_close(inverse.times_loadings(), dense @ loadings, 1e-10)
    assert_close(inverse.diagonal(), np.einsum("sii->si", dense), 1e-10)
    assert_close(inverse.squared_between(basis), np.einsum("sia,sij,sjb->ab", basis, dense**2, basis), 1e-10)


def test_almost_no_noise_keeps_its_digits():
    loadings = np.full((1, 4, 1), 1e9)
    assert_close(inverse_of(loadings).diagonal(), np.full((1, 4), 0.75), 1e-10)
