"""QR in elementwise operations and sums, for a trailing axis of subjects, with no LAPACK call.

Modified Gram–Schmidt is Householder's method on the matrix below a block of zeros. So the cross-products
of its results are right to rounding, also where the columns are dependent and Q is far from orthogonal.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmixed.core.params import Array

# A sum of squares below this has lost digits to underflow, and its column counts as zero.
UNDERFLOW = 1e-280


def orthogonalize(columns: Array, k: int) -> tuple[Array, Array]:
    """The first k rows of R, (k, columns, ...), and what they leave of `columns`, (columns, rows, ...)."""
    index = np.arange(len(columns)).reshape(-1, *(1,) * (columns.ndim - 2))

    def remove(carry: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        # The next column is carried apart, so that XLA can update all of them in place.
        rest, column = carry
        products = jnp.where(index >= j, jnp.sum(rest * column, axis=1), 0.0)
        squares = lax.dynamic_index_in_dim(products, j)
        shares = products * jnp.where(squares > UNDERFLOW, 1 / squares, 0.0)
        rest = rest - shares[:, None] * column
        return (rest, lax.dynamic_index_in_dim(rest, j + 1)), shares * jnp.sqrt(squares)

    (rest, _), factor = lax.scan(remove, (columns, columns[:1]), np.arange(k))
    return factor, rest
