"""The quick factor of many rows is used only where it keeps its digits."""

import numpy as np
import pytest

from jaxmixed.estimation.problem.spaces import MANY_ROWS, _factor


@pytest.mark.parametrize("scale", [1.0, 1e-200, 1e200])
@pytest.mark.parametrize("independent", [1.0, 1e-2, 1e-7])
def test_the_factor_of_many_rows_is_that_of_qr(independent, scale):
    columns = np.random.default_rng(0).normal(size=(MANY_ROWS, 4))
    columns[:, 3] = scale * (columns[:, 0] + independent * columns[:, 3])
    expected = np.abs(np.linalg.qr(columns, mode="r").diagonal())
    np.testing.assert_allclose(np.abs(_factor(columns).diagonal()), expected, rtol=1e-10)
