"""Simulated days within people, and the dense form of a fit of two levels."""

import numpy as np
import pandas as pd
from dense import bspline
from scipy.stats import multivariate_normal


def days(n=12, seed=0, most_days=4, most_rows=9, fewest_days=1, fewest_rows=1, noise=0.3):
    """Times are in [0, 1]. `person` is the subject's true curve, and `truth` the day's."""
    rng = np.random.default_rng(seed)
    owner = np.repeat(np.arange(n), rng.integers(fewest_days, most_days + 1, n))
    curve = np.repeat(np.arange(len(owner)), rng.integers(fewest_rows, most_rows + 1, len(owner)))
    time, subject = rng.random(len(curve)), owner[curve]
    time[[0, -1]] = 0, 1
    shapes = np.column_stack([np.ones(len(time)), np.cos(np.pi * time), np.cos(2 * np.pi * time)])
    person = 3 * np.sin(3 * time) + np.sum(shapes * rng.normal(0, [1, 0.7, 0.4], (n, 3))[subject], axis=1)
    truth = person + np.sum(shapes * rng.normal(0, [0.6, 0.5, 0.4], (len(owner), 3))[curve], axis=1)
    weight = rng.uniform(0.5, 2, len(time))
    table = pd.DataFrame(
        {
            "subject": subject,
            "day": (np.arange(len(owner)) - np.searchsorted(owner, owner))[curve],
            "time": time,
            "value": truth + noise * rng.normal(size=len(time)),
            "arm": np.where(subject % 2, "b", "a"),
            "dose": rng.normal(size=len(owner))[curve],
            "weight": weight,
            "person": person,
            "truth": truth,
        }
    )
    return table.sample(frac=1, random_state=seed).reset_index(drop=True)


class Dense:
    """All rows at once, for a fit with covariates="dose" and weights="weight"."""

    def __init__(self, fit, table, degree=3):
        self.fit, self.table, self.degree = fit, table, degree
        self.F, self.Z, self.U = self.designs(table)
        self.theta = np.r_[fit.mean_coef, vech(fit.random_cov), vech(fit.within_cov), fit.noise_var]

    def designs(self, rows):
        sizes = self.fit.mean_basis, self.fit.random_basis, self.fit.within_basis
        F, Z, U = (bspline(rows.time, size, 0, 1, self.degree) for size in sizes)
        return np.column_stack([F, rows.dose]), Z, U

    def unpack(self, theta):
        q, m, k = self.F.shape[1], self.Z.shape[1], self.U.shape[1]
        middle = q + m * (m + 1) // 2
        return theta[:q], matrix(theta[q:middle], m), matrix(theta[middle:-1], k), theta[-1]

    def between(self, first, second, theta=None):
        """The covariance of two tables' curves. Without a column `day`, they are the subjects'."""
        _, outer, inner, _ = self.unpack(self.theta if theta is None else theta)
        (_, Z1, U1), (_, Z2, U2) = self.designs(first), self.designs(second)
        same = first.subject.to_numpy()[:, None] == second.subject.to_numpy()
        if "day" not in first or "day" not in second:
            return same * (Z1 @ outer @ Z2.T)
        return same * (
            Z1 @ outer @ Z2.T + (first.day.to_numpy()[:, None] == second.day.to_numpy()) * (U1 @ inner @ U2.T)
        )

    def cov(self, theta=None):
        theta = self.theta if theta is None else theta
        return self.between(self.table, self.table, theta) + np.diag(theta[-1] / self.table.weight)

    def loglik(self, theta=None):
        mean = self.F @ (self.theta if theta is None else theta)[: self.F.shape[1]]
        return multivariate_normal.logpdf(self.table.value, mean, self.cov(theta))

    def directions(self):
        """The slopes of the covariance in each variance parameter."""
        return [self.cov(unit) for unit in np.eye(len(self.theta))[self.F.shape[1] :]]

    def information(self):
        precision, slopes = np.linalg.inv(self.cov()), self.directions()
        x = precision @ (self.table.value - self.F @ self.fit.mean_coef)
        moved, solved = (
            np.column_stack([slope @ x for slope in slopes]),
            [precision @ slope for slope in slopes],
        )
        variances = (
            moved.T @ precision @ moved - np.array([[np.sum(a * b.T) for a in solved] for b in solved]) / 2
        )
        across = self.F.T @ precision @ moved
        return (
            np.block([[self.F.T @ precision @ self.F, across], [across.T, variances]]) / self.fit.n_subjects
        )

    def predict(self, new, evidence=None):
        """Henderson's estimate and standard error."""
        known = self.table if evidence is None else evidence
        cov = self.between(known, known) + np.diag(self.fit.noise_var / known.weight)
        across, F, f = self.between(new, known), self.designs(known)[0], self.designs(new)[0]
        weights = np.linalg.solve(cov, across.T).T
        left = f - weights @ F
        variance = self.between(new, new) - weights @ across.T + left @ self.fit.mean_cov @ left.T
        return left @ self.fit.mean_coef + weights @ known.value, np.sqrt(variance.diagonal())


def vech(cov):
    return cov[np.triu_indices(len(cov))]


def matrix(entries, size):
    upper = np.zeros((size, size))
    upper[np.triu_indices(size)] = entries
    return upper + np.triu(upper, 1).T


def laplace(loss, entries, x, h=1e-3):
    """BIC_I at the minimum x of −l, with a flat prior on the surface `entries(x)` in (β, vech, σ²)."""
    steps = h * np.eye(len(x))
    hessian = np.array(
        [
            [loss(x + a + b) - loss(x + a - b) - loss(x - a + b) + loss(x - a - b) for a in steps]
            for b in steps
        ]
    )
    tangents = np.array([entries(x + a) - entries(x - a) for a in steps])
    log_det = np.linalg.slogdet(hessian)[1] - np.linalg.slogdet(tangents @ tangents.T)[1]
    return 2 * loss(x) + log_det - len(x) * np.log(2 * np.pi)
