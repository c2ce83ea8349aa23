"""A covariance structure, a noise model and a family are one file each: those in `extensions`."""

import sys
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import jax.numpy as jnp
import nested_cases
import numpy as np
import pytest
from designs import assert_close
from family_cases import LINES, lines
from family_cases import study as study_of_counts
from scipy import linalg, optimize, special, stats
from use_cases import SIZES, study

import jaxmixed as jm
from jaxmixed import model as model_folder
from jaxmixed.api.fit import record_of
from jaxmixed.estimation.fitted.making import refit
from jaxmixed.model import families
from jaxmixed.model.covariance import Structured
from jaxmixed.model.kinds import stored_class

EXTENSIONS = str(Path(__file__).parent / "extensions")
DAYS = nested_cases.days(n=25, fewest_days=2, most_days=3, fewest_rows=3, most_rows=5)
THREE = dict(mean_basis=3, random_basis=3, degree=2, covariates="dose", weights="weight")


@pytest.fixture
def added(monkeypatch):
    """Imports a file of `extensions` as if it had been put into a folder of the package."""

    def load(folder, name):
        monkeypatch.setattr(folder, "__path__", [*folder.__path__, EXTENSIONS])
        return import_module(f"{folder.__name__}.{name}")

    return load


def refitted(fit, change):
    record = record_of(fit)
    return jm.Fit(refit(replace(record, model=change(record.model)), record.data))


def reloaded(fit, folder):
    fit.save(folder / "model")
    return jm.load(folder / "model")


class Autoregressive(Structured):
    """Its factor is not linear in its parameters."""

    kind = "autoregressive"

    def factor(self, theta, size):
        columns = [theta[0] * jnp.eye(size)[0]]
        for j in range(1, size):
            columns.append(jnp.sin(theta[1]) * columns[-1] + theta[0] * jnp.cos(theta[1]) * jnp.eye(size)[j])
        return jnp.stack(columns)

    def nearest(self, cov):
        return np.array([np.sqrt(cov[0, 0]), np.arcsin(cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]))])


MATRICES = {
    "diagonal": lambda own: np.diag(own**2),
    "autoregressive": lambda own: own[0] ** 2 * linalg.toeplitz(np.tanh(own[1]) ** np.arange(3)),
}


@pytest.mark.parametrize(("kind", "n_own"), [("diagonal", 3), ("autoregressive", 2)])
def test_a_covariance_structure_is_fitted_counted_and_saved(kind, n_own, added, tmp_path):
    structure = added(model_folder, "diagonal").Diagonal() if kind == "diagonal" else Autoregressive()
    fit = refitted(jm.fit(DAYS, **THREE), lambda model: model.with_covariance(structure))
    basis = nested_cases.bspline(DAYS.time, 3, 0, 1, 2)
    design, same = np.column_stack([basis, DAYS.dose]), np.equal.outer(*[DAYS.subject.to_numpy()] * 2)

    def loss(x):
        cov = same * (basis @ MATRICES[kind](x[4:-1]) @ basis.T) + np.diag(x[-1] / DAYS.weight)
        root = linalg.cholesky(cov, lower=True)
        white = linalg.solve_triangular(root, DAYS.value - design @ x[:4], lower=True)
        return np.log(np.sqrt(2 * np.pi) * root.diagonal()).sum() + white @ white / 2

    bounds = [(None, None)] * (4 + n_own) + [(0.01, None)]
    best = optimize.minimize(loss, np.ones(5 + n_own), bounds=bounds, tol=1e-13)
    assert fit.converged and fit.convergence.steps < 12 and fit.loglik == pytest.approx(-best.fun, abs=1e-6)
    assert_close(fit.random_cov, MATRICES[kind](best.x[4:-1]), 1e-3)
    assert fit.n_params == 5 + n_own and fit.bic == pytest.approx(2 * best.fun + fit.n_params * np.log(25))

    def entries(x):
        return np.r_[x[:4], nested_cases.vech(MATRICES[kind](x[4:-1])), x[-1]]

    assert fit.bic_i == pytest.approx(nested_cases.laplace(loss, entries, best.x), abs=0.01)
    loaded = reloaded(fit, tmp_path)
    assert type(record_of(loaded).model.covariances[0]) is type(structure)
    assert loaded.gic == pytest.approx(fit.gic) and loaded.predict(DAYS).equals(fit.predict(DAYS))


@pytest.mark.parametrize("name", ["diagonal", "growing_noise", "gamma"])
def test_the_docs_show_the_files_that_are_tested(name):
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text(encoding="utf-8")
    assert Path(EXTENSIONS, f"{name}.py").read_text(encoding="utf-8") in page


def test_a_structure_serves_at_either_level(added):
    diagonal, free = added(model_folder, "diagonal").Diagonal(), jm.fit(DAYS, within="day", **THREE)
    fit = refitted(free, lambda model: model.with_covariance(diagonal, 1))
    dense, off = nested_cases.Dense(fit, DAYS, 2), np.array([11, 12, 14])
    assert fit.converged and fit.n_params == free.n_params - 3 and np.abs(dense.theta[off]).max() < 1e-12
    assert fit.loglik == pytest.approx(dense.loglik()) and fit.loglik < free.loglik
    for entry in (10, 13, 15):
        for ratio in (0.99, 1.01):
            assert dense.loglik(dense.theta * np.where(np.arange(17) == entry, ratio, 1)) < fit.loglik + 1e-9


def test_a_noise_model_is_fitted_and_saved_and_acts_as_weights_do(added, tmp_path):
    noise = added(model_folder, "growing_noise").GrowingNoise(2.0)
    data = study()
    data["value"] += np.random.default_rng(0).normal(0, 0.1 * (1 + data.time))
    own = refitted(jm.fit(data, **SIZES, varying="arm"), lambda model: replace(model, noise=noise))
    own = reloaded(own, tmp_path)
    data["w"] = (1 + data.time) ** -2.0
    weighted = jm.fit(data, **SIZES, varying="arm", weights="w")
    assert own.converged and abs(own.loglik - jm.fit(data, **SIZES, varying="arm").loglik) > 1
    for name in ("loglik", "aic", "gic", "caic"):
        assert getattr(own, name) == pytest.approx(getattr(weighted, name), abs=1e-5)
    for result in (
        lambda fit: fit.predict(data, data.head(20))[["estimate", "upper"]],
        lambda fit: fit.test(),
        lambda fit: fit.influence().sort_index(),
        lambda fit: fit.simulate(seed=0).value,
    ):
        assert_close(result(own), result(weighted), 1e-6)


def test_a_saved_kind_is_found_in_a_file_that_nothing_has_imported(monkeypatch, tmp_path):
    (tmp_path / "unseen.py").write_text(
        Path(EXTENSIONS, "diagonal.py").read_text().replace('"diagonal"', '"unseen"')
    )
    with pytest.raises(ValueError, match="kind of structured"):
        stored_class(Structured, {"kind": "unseen"})
    monkeypatch.setattr(model_folder, "__path__", [*model_folder.__path__, str(tmp_path)])
    assert stored_class(Structured, {"kind": "unseen"}) is sys.modules["jaxmixed.model.unseen"].Diagonal


def test_a_family_is_found_by_its_name_fitted_and_saved(monkeypatch, tmp_path):
    monkeypatch.setattr(families, "__path__", [*families.__path__, EXTENSIONS])
    monkeypatch.setitem(families.FAMILIES, "gamma", families.built_in()["gamma"])  # as the next import would
    table = study_of_counts("poisson")
    table["value"] = stats.gamma(4, scale=np.exp(table.eta) / 4).rvs(random_state=0)
    fit = reloaded(jm.fit(table, **LINES, family="gamma"), tmp_path)

    grid = np.array(np.meshgrid(*[np.linspace(-5, 5, 61)] * 2)).reshape(2, -1)
    eta = lines(table.time) @ (fit.mean_coef[:, None] + np.linalg.cholesky(fit.random_cov) @ grid)
    logs = stats.gamma.logpdf(table[["value"]], 1 / fit.dispersion, scale=fit.dispersion * np.exp(eta))
    of_subjects = np.add.reduceat(logs, np.searchsorted(table.subject, np.arange(40)))
    exact = special.logsumexp(of_subjects + special.log_softmax(-np.sum(grid**2, axis=0) / 2), axis=1).sum()
    assert fit.family == "gamma" and fit.n_params == 6 and 0.18 < fit.dispersion < 0.33
    assert fit.loglik == pytest.approx(exact, abs=0.06) and np.isfinite(fit.gic)
