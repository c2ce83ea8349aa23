"""Small simulated studies, built without jaxmixed, and their dense form."""

import dense
import numpy as np
import pandas as pd


def irregular(n=40, m_f=5, m_r=4, rows=(2, 12), noise=0.3, rank=None, seed=0):
    """Unbalanced data from the model on [0, 1], with both ends observed."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(n), rng.integers(rows[0], rows[1] + 1, n))
    time = rng.random(len(subject))
    time[0], time[-1] = 0, 1
    factor = 2 * np.linalg.qr(rng.normal(size=(m_r, m_r)))[0][:, :rank]
    factor[[0, -1]] *= 3  # the end functions are small inside the domain
    effects = rng.normal(size=(n, factor.shape[1])) @ factor.T
    truth = dense.bspline(time, m_f, 0, 1) @ rng.normal(0, 4, m_f)
    truth += np.sum(dense.bspline(time, m_r, 0, 1) * effects[subject], axis=1)
    value = truth + noise * rng.normal(size=len(time))
    return pd.DataFrame({"subject": subject, "time": time, "value": value, "truth": truth})


def designs(table, m_f, m_r, degree=3):
    low, high = table.time.min(), table.time.max()
    return [dense.bspline(table.time, m, low, high, degree) for m in (m_f, m_r)]


def dense_subjects(table, m_f, m_r, weights=None, degree=3):
    return dense.split(table.subject, *designs(table, m_f, m_r, degree), table.value, weights)


def parameters(fit):
    return fit.mean_coef, fit.random_cov, fit.noise_var


def dense_loglik(fit, table, weights=None):
    return dense.loglik(dense_subjects(table, fit.mean_basis, fit.random_basis, weights), *parameters(fit))


def assert_close(actual, expected, tolerance):
    """Relative to the largest expected entry."""
    expected = np.asarray(expected)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())
