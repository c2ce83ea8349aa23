"""Small studies of counts, yes or no and censored values, and their likelihood from SciPy's densities."""

import numpy as np
import pandas as pd
from scipy import special, stats

OPTIONS = {
    "poisson": dict(family="poisson", exposure="size"),
    "negative_binomial": dict(family="negative_binomial"),
    "binary": dict(family="binomial"),
    "binomial": dict(family="binomial", trials="size"),
    "censored": dict(censored="side"),
}
MORE_OPTIONS = {
    "zero_inflated_poisson": dict(family="zero_inflated_poisson", exposure="size"),
    "zero_inflated_negative_binomial": dict(family="zero_inflated_negative_binomial"),
    "beta": dict(family="beta"),
}
LINES = dict(mean_basis=2, random_basis=2, degree=1, domain=(0, 1))


def study(kind, n=40, seed=0, visits=(3, 9)):
    """With a random line for each subject. `eta` is the true curve."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(n), rng.integers(*visits, n))
    time = rng.random(len(subject))
    eta = 0.8 - time + np.sum(lines(time) * rng.normal(0, 0.9, (n, 2))[subject], axis=1)
    table = pd.DataFrame(
        {"subject": subject, "time": time, "eta": eta, "arm": np.where(subject % 2, "a", "b")}
    )
    if "size" in (OPTIONS | MORE_OPTIONS)[kind].values():
        table["size"] = rng.integers(1, 7, len(eta))
    if kind == "censored":
        values, low = eta + rng.normal(0, 0.5, len(eta)), rng.choice([-0.5, 0.0], len(eta))
        return table.assign(value=np.clip(values, low, 1.5), side=1 * (values > 1.5) - (values < low))
    if kind.startswith("zero_inflated_"):
        counts = distribution(kind.removeprefix("zero_inflated_"), eta + 0.7, table.get("size", 1), 0.4)
        return table.assign(value=counts.rvs(random_state=rng) * (rng.random(len(eta)) > 0.3))
    if kind == "beta":
        return table.assign(value=distribution(kind, eta, 1, 12.0).rvs(random_state=rng).clip(1e-6, 1 - 1e-6))
    return table.assign(value=distribution(kind, eta, table.get("size", 1), 0.4).rvs(random_state=rng))


def lines(time):
    return np.column_stack([1 - np.asarray(time), time])


def distribution(kind, eta, size, dispersion):
    if kind == "poisson":
        return stats.poisson(size * np.exp(eta))
    if kind == "negative_binomial":
        return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * np.exp(eta)))
    if kind == "beta":
        return stats.beta(dispersion * special.expit(eta), dispersion * special.expit(-eta))
    return stats.binom(size, special.expit(eta))


def log_densities(kind, table, eta, dispersion=None, zero=None):
    """`eta` has a row for each of the table's."""
    value, size, side = (np.asarray(table.get(name, 1)).reshape(-1, 1) for name in ("value", "size", "side"))
    if kind.startswith("zero_inflated_"):
        zero = zero or dispersion
        counts = log_densities(kind.removeprefix("zero_inflated_"), table, eta - np.log(1 - zero), dispersion)
        return np.logaddexp(np.log(1 - zero) + counts, np.where(value == 0, np.log(zero), -np.inf))
    if kind == "beta":
        return distribution(kind, eta, size, dispersion).logpdf(value)
    if kind != "censored":
        return distribution(kind, eta, size, dispersion).logpmf(value)
    noise = stats.norm(eta, np.sqrt(dispersion))
    return np.select([side < 0, side > 0], [noise.logcdf(value), noise.logsf(value)], noise.logpdf(value))


def theta_of(fit):
    last = [fit.noise_var] if fit.family == "normal" else list(fit.family_params.values())
    return np.r_[fit.mean_coef, fit.random_cov[np.triu_indices(2)], last]


def on_grid(kind, table, theta, points=31):
    """For the model LINES: the random effects on a grid, and each subject's log joint density there."""
    grid = np.array(np.meshgrid(*[np.linspace(-5.5, 5.5, points)] * 2)).reshape(2, -1)
    effects = np.linalg.cholesky(theta[[2, 3, 3, 4]].reshape(2, 2) + 1e-12 * np.eye(2)) @ grid
    logs = log_densities(kind, table, lines(table.time) @ (theta[:2, None] + effects), *theta[5:])
    of_subjects = pd.DataFrame(logs).groupby(table.subject.to_numpy()).sum().to_numpy()
    return effects, of_subjects + special.log_softmax(-np.sum(grid**2, axis=0) / 2)


def exact_loglik(kind, table, theta, points=31):
    return special.logsumexp(on_grid(kind, table, theta, points)[1], axis=1).sum()
