import numpy as np
from designs import assert_close
from nested_cases import Dense, days, matrix
from scipy import stats

import jaxmixed as jm
from jaxmixed.api.fit import record_of
from jaxmixed.core import linalg, vech
from jaxmixed.inference.curves.correction import variance_errors


def test_the_correction_of_curves_is_the_dense_sum_over_units():
    table, sizes = (
        days(9, most_days=14, most_rows=6),
        dict(mean_basis=5, random_basis=4, within_basis=3, degree=2),
    )
    fit = jm.fit(table, within="day", covariates="dose", weights="weight", **sizes)
    dense, record = Dense(fit, table, degree=2), record_of(fit)
    errors, (m, k) = variance_errors(record), (fit.random_basis, fit.within_basis)
    to_user = linalg.block_diagonal([vech.congruence(frame) for frame in record.information.frames])
    changes = (to_user @ np.column_stack([errors.root, errors.shortfall])[:-1]).T
    new, precision = table.head(15).assign(time=0.4), np.linalg.inv(dense.cov())
    for rows in (new, new.drop(columns="day")):
        found, weights = fit.predict(rows), dense.between(rows, table) @ precision
        (_, z, u), added = dense.designs(rows), errors.shortfall[-1] * found.se.to_numpy() ** 2
        levels = [(["subject"], dense.Z, z, changes[:, : m * (m + 1) // 2], m)]
        levels += [(["subject", "day"], dense.U, u * ("day" in rows), changes[:, m * (m + 1) // 2 :], k)]
        for keys, design, target, moves, size in levels:
            *spread, shortfall = (matrix(move, size) for move in moves)
            for unit in table[keys].drop_duplicates().to_numpy():
                own = design * (table[keys] == unit).all(axis=1).to_numpy()[:, None]
                v = target * (new[keys] == unit).all(axis=1).to_numpy()[:, None] - weights @ own
                middle = shortfall + sum(D @ own.T @ precision @ own @ D for D in spread)
                added += np.sum(v @ middle * v, axis=1)
        assert_close(
            (found.upper - found.estimate) ** 2 / stats.norm.ppf(0.975) ** 2, found.se**2 + added, 1e-8
        )
