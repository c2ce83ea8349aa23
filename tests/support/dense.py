"""Dense NumPy and SciPy references for Matsui's model. Slow on purpose, and independent of jaxmixed.

`subjects` is a list with one (F, Z, x) or (F, Z, x, w) a subject; row j has noise variance noise_var / w[j].
Parameters are ordered theta = (beta, vech cov, noise_var), vech in np.triu_indices order.
"""

import numpy as np
from numpy.linalg import inv
from scipy.interpolate import BSpline
from scipy.stats import multivariate_normal


def bspline(t, m, lo, hi, degree=3, derivative=0):
    """(len(t), m) B-splines on equally spaced knots continued past both ends; polynomial outside [lo, hi]."""
    t = np.atleast_1d(np.asarray(t, dtype=float))
    knots = lo + (hi - lo) / (m - degree) * np.arange(-degree, m + 1)
    return BSpline(knots, np.eye(m), degree)(t, nu=derivative)


def split(subject, F, Z, x, w=None):
    """Long arrays to a `subjects` list, in sorted label order."""
    subject = np.asarray(subject)
    arrays = [np.asarray(a, dtype=float) for a in (F, Z, x, w) if a is not None]
    return [tuple(a[subject == label] for a in arrays) for label in np.unique(subject)]


def pack(beta, cov, noise_var):
    return np.concatenate([beta, np.asarray(cov)[np.triu_indices(len(cov))], [noise_var]])


def unpack(theta, m_f, m_r):
    upper = np.zeros((m_r, m_r))
    upper[np.triu_indices(m_r)] = theta[m_f:-1]
    return theta[:m_f], upper + np.triu(upper, 1).T, theta[-1]


def _marginal(subjects, cov, noise_var):
    """Each subject's F, Z, x and the covariance W of x."""
    for F, Z, x, *w in subjects:
        yield F, Z, x, np.diag(noise_var / (w[0] if w else np.ones(len(x)))) + Z @ cov @ Z.T


def _unweighted(subjects):
    """Rows times sqrt(w) follow the paper's model, so its formulas apply as printed."""
    for F, Z, x, *w in subjects:
        root = np.sqrt(w[0]) if w else np.ones(len(x))
        yield root[:, None] * F, root[:, None] * Z, root * x


def _directions(m_r):
    """The paper's Delta_hk + Delta_kh (Delta_hh on the diagonal), in vech order."""
    for h, k in zip(*np.triu_indices(m_r), strict=True):
        delta = np.zeros((m_r, m_r))
        delta[h, k] = delta[k, h] = 1.0
        yield delta


def loglik(subjects, beta, cov, noise_var):
    marginal = _marginal(subjects, cov, noise_var)
    return float(sum(multivariate_normal.logpdf(x, F @ beta, W) for F, _, x, W in marginal))


def gls(subjects, cov, noise_var):
    """Section 3.1's beta, and its covariance."""
    marginal = list(_marginal(subjects, cov, noise_var))
    cov_beta = inv(sum(F.T @ inv(W) @ F for F, _, _, W in marginal))
    return cov_beta @ sum(F.T @ inv(W) @ x for F, _, x, W in marginal), cov_beta


def reml_loglik(subjects, cov, noise_var):
    """The likelihood integrated over beta, as in lme4: no log|F'F| term, so it depends on the basis of F."""
    beta, cov_beta = gls(subjects, cov, noise_var)
    return loglik(subjects, beta, cov, noise_var) + 0.5 * np.linalg.slogdet(2 * np.pi * cov_beta)[1]


def blup_marginal(subjects, beta, cov, noise_var):
    """(n, m_r) by section 3.1's form, which allows a singular cov."""
    marginal = _marginal(subjects, cov, noise_var)
    return np.array([cov @ Z.T @ inv(W) @ (x - F @ beta) for F, Z, x, W in marginal])


def blup_precision(subjects, beta, cov, noise_var):
    """(n, m_r) by section 3.2's form, which inverts cov."""
    rows = _unweighted(subjects)
    return np.array([inv(noise_var * inv(cov) + Z.T @ Z) @ Z.T @ (x - F @ beta) for F, Z, x in rows])


def em_step(subjects, beta, cov, noise_var):
    """Appendix A, returning (beta, cov, noise_var). As printed, step 3 uses step 2's new noise variance."""
    gammas = blup_precision(subjects, beta, cov, noise_var)
    rows = [(*subject, gamma) for subject, gamma in zip(_unweighted(subjects), gammas, strict=True)]
    new_noise_var = sum(
        np.sum((x - F @ beta - Z @ gamma) ** 2) + np.trace(Z @ inv(inv(cov) + Z.T @ Z / noise_var) @ Z.T)
        for F, Z, x, gamma in rows
    ) / sum(len(x) for _, _, x, _ in rows)
    new_cov = sum(
        np.outer(gamma, gamma) + inv(inv(cov) + Z.T @ Z / new_noise_var) for _, Z, _, gamma in rows
    ) / len(rows)
    # The paper omits the second sum.
    new_beta = inv(sum(F.T @ F for F, *_ in rows)) @ sum(F.T @ (x - Z @ gamma) for F, Z, x, gamma in rows)
    return new_beta, new_cov, new_noise_var


def information(subjects, beta, cov, noise_var):
    """Appendix B: minus the Hessian of the log-likelihood in theta, divided by the number of subjects."""
    upper = np.triu_indices(len(cov))
    total = 0.0
    for F, Z, x in _unweighted(subjects):
        identity = np.eye(len(x))
        Wi = inv(noise_var * identity + Z @ cov @ Z.T)
        a = x - F @ beta
        aa = np.outer(a, a)
        changes = [Z @ delta @ Z.T for delta in _directions(len(cov))]
        I11 = -F.T @ Wi @ F
        I12 = np.column_stack([-F.T @ Wi @ D @ Wi @ a for D in changes])
        I13 = (-F.T @ Wi @ Wi @ a)[:, None]
        blocks = [Z.T @ Wi @ (D - D @ Wi @ aa - aa @ Wi @ D) @ Wi @ Z for D in changes]
        I22 = np.array([(B - 0.5 * np.diag(np.diag(B)))[upper] for B in blocks])
        B = Z.T @ Wi @ (identity - Wi @ aa - aa @ Wi) @ Wi @ Z
        I23 = (B - 0.5 * np.diag(np.diag(B)))[upper][:, None]
        I33 = np.array([[0.5 * np.trace(Wi @ Wi) - a @ Wi @ Wi @ Wi @ a]])
        total = total + np.block([[I11, I12, I13], [I12.T, I22, I23], [I13.T, I23.T, I33]])
    return -total / len(subjects)


def expected_information(subjects, beta, cov, noise_var):
    """The expectation of `information` over x: F' W^-1 F, and tr(W^-1 dW W^-1 dW) / 2 for the variances."""
    m_f, p = len(beta), len(pack(beta, cov, noise_var))
    total = np.zeros((p, p))
    for F, Z, x in _unweighted(subjects):
        Wi = inv(noise_var * np.eye(len(x)) + Z @ cov @ Z.T)
        changes = np.array([Wi @ Z @ delta @ Z.T for delta in _directions(len(cov))] + [Wi])
        total[:m_f, :m_f] += F.T @ Wi @ F
        total[m_f:, m_f:] += 0.5 * np.einsum("aij,bji->ab", changes, changes)
    return total / len(subjects)


def condition(subjects, cov, noise_var, F_new, Z_new, history=None, beta_known=False):
    """Estimate (k,) and error covariance (k, k) of the noise-free curve F_new beta + Z_new gamma.

    beta is the GLS estimate from `subjects`, and its uncertainty is included unless `beta_known`.
    `history` is the subject's own (F, Z, x[, w]), or its position in `subjects`, or None for a subject with
    no rows. One formula serves subjects in the fit and new ones: in both cases the error of the estimate of
    beta is uncorrelated with what the subject's rows leave unknown of gamma.
    """
    beta, cov_beta = gls(subjects, cov, noise_var)
    estimate, error_cov, slope = F_new @ beta, Z_new @ cov @ Z_new.T, F_new
    if history is not None:
        own = subjects[history] if isinstance(history, int | np.integer) else history
        ((F, Z, x, W),) = _marginal([own], cov, noise_var)
        cross = Z_new @ cov @ Z.T
        estimate = estimate + cross @ inv(W) @ (x - F @ beta)
        error_cov = error_cov - cross @ inv(W) @ cross.T
        slope = F_new - cross @ inv(W) @ F
    return estimate, error_cov if beta_known else error_cov + slope @ cov_beta @ slope.T
