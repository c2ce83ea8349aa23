import numpy as np
import pytest
from scipy import stats

from jaxmixed.inference.curves.student import student_quantile


@pytest.mark.parametrize("z", [0.01, 0.674, 1.96, 3.3, 6.0])
def test_quantiles_are_scipys(z):
    df = np.geomspace(0.7, 1e7, 300)
    np.testing.assert_allclose(student_quantile(z, df), stats.t.isf(stats.norm.sf(z), df), rtol=1e-9)
    assert student_quantile(z, np.inf) == z
    assert student_quantile(z, np.array([np.inf, 5]))[0] == pytest.approx(z, rel=1e-11)
