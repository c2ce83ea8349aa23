"""The device's QR keeps cross-products, also of columns that are dependent, zero or tiny."""

import jax
import numpy as np

from jaxmixed.core.elementwise import orthogonalize


def test_cross_products_survive_degenerate_columns():
    columns = np.random.default_rng(0).normal(size=(6, 9, 5))
    columns[1, :, 1] = 0
    columns[2, :, 2] = columns[0, :, 2] - 3 * columns[1, :, 2]
    columns[:, 2:, 3] = 0
    columns[0, :, 4] *= 1e-160
    with jax.enable_x64(True):
        factor, rest = map(np.asarray, orthogonalize(columns, 4))
    found = np.einsum("kis,kjs->ijs", factor, factor) + np.einsum("irs,jrs->ijs", rest, rest)
    np.testing.assert_allclose(found, np.einsum("irs,jrs->ijs", columns, columns), atol=1e-13)


def test_a_nearly_dependent_column_keeps_its_digits():
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(3, 200))
    columns[2] = columns[0] + 1e-10 * columns[2]
    with jax.enable_x64(True):
        factor = np.asarray(orthogonalize(columns, 3)[0])
    np.testing.assert_allclose(factor[2, 2], abs(np.linalg.qr(columns.T, mode="r")[2, 2]), rtol=1e-5)
