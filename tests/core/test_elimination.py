"""The elimination and its derivative sums against dense algebra, at one to three levels."""

from functools import partial

import jax
import numpy as np
import pytest
from designs import assert_close

from jaxmixed.core import derivatives
from jaxmixed.core.elimination import Elimination

# The units in each unit above, the rows of an innermost unit, and each level's number of coefficients.
SHAPES = {
    "few rows": ((3,), 2, (4,)),
    "many rows": ((3,), 11, (3,)),
    "pairs": ((2, 2), 3, (6, 2)),
    "many slots": ((2, 7), 9, (2, 3)),
    "three levels": ((2, 3, 2), 4, (3, 2, 2)),
}


class Case:
    """Some slots are empty, and the subjects' covariance is singular."""

    def __init__(self, units, length, sizes, scale=1.0):
        rng, self.units, self.sizes = np.random.default_rng(0), units, sizes
        self.rows = rng.normal(size=(*units, length, sum(sizes) + 3))
        self.rows[(0,) * (len(units) - 1) + (-1,)] = 0
        self.factors = [scale * rng.normal(size=(k, k - (level == 0))) for level, k in enumerate(sizes)]
        self.covs = [factor @ factor.T for factor in self.factors]
        flat = self.rows.reshape(-1, self.rows.shape[-1])
        self.C, self.Z = flat[:, -3:], []
        for level, k in enumerate(sizes):
            n, start = int(np.prod(units[: level + 1])), sum(sizes[level + 1 :])
            member = np.repeat(np.eye(n), len(flat) // n, axis=0)
            self.Z.append(member.T[..., None] * flat[:, start : start + k])
        self.W = np.eye(len(flat)) + sum(map(self.spread, self.Z, self.covs))
        self.moves = np.array([self.spread(Z, D) for Z in self.Z for D in directions(Z.shape[-1])])

    @staticmethod
    def spread(Z, cov):
        return np.sum(Z @ cov @ Z.mT, axis=0)

    def eliminated(self, by="factors", rows=None):
        rows = [*[None] * (len(self.units) - 1), self.rows if rows is None else rows]
        return Elimination(rows, **{by: getattr(self, by)})


def directions(k):
    for i, j in zip(*np.triu_indices(k), strict=True):
        unit = np.zeros((k, k))
        unit[i, j] = unit[j, i] = 1
        yield unit


@pytest.fixture(params=SHAPES)
def case(request):
    return Case(*SHAPES[request.param])


def dense_deviance_sums(case, w):
    inverse = np.linalg.inv(case.W)
    solved, each = inverse @ case.C, inverse @ case.moves
    x, products = solved @ w, case.C.T @ solved
    gradient = np.r_[np.trace(each, axis1=1, axis2=2) - case.moves @ x @ x, 2 * products @ w]
    in_covs = 2 * (case.moves @ x) @ inverse @ (case.moves @ x).T - np.einsum("rij,sji->rs", each, each)
    across = -2 * (case.moves @ x) @ solved
    hessian = np.block([[in_covs, across], [across.T, 2 * products]])
    return np.linalg.slogdet(case.W)[1] + w @ products @ w, gradient, hessian


@pytest.mark.parametrize("by", ["factors", "covs"])
def test_the_deviance_and_its_derivatives_are_the_dense_ones(case, by):
    w = np.array([0.3, -1.2, 1.0])
    for found, expected in zip(
        derivatives.deviance_sums(2, case.eliminated(by), w), dense_deviance_sums(case, w), strict=True
    ):
        assert_close(found, expected, 1e-10)


def test_jax_runs_the_same_source():
    case, w = Case(*SHAPES["many slots"]), np.array([0.3, -1.2, 1.0])
    case.rows[1, :, :, 4] = case.rows[1, :, :, 3]  # one subject's design has dependent columns
    expected = derivatives.deviance_sums(2, case.eliminated(), w)
    with jax.enable_x64(True):
        found = jax.jit(lambda rows: derivatives.deviance_sums(2, case.eliminated("covs", rows), w))(
            case.rows
        )
    jax.tree.map(partial(assert_close, tolerance=1e-10), found, expected)


@pytest.mark.parametrize("by", ["factors", "covs"])
def test_the_sums_of_the_small_sample_corrections_are_the_dense_ones(case, by):
    subjects, inverse, rng = case.eliminated(by), np.linalg.inv(case.W), np.random.default_rng(1)
    solved, moved = subjects.solved(), case.moves @ inverse @ case.C
    assert_close(derivatives.first_order(solved, solved), (moved.mT @ inverse @ case.C).T, 1e-10)
    forms = np.einsum("rna,snb->rsab", moved, inverse @ moved)
    assert_close(derivatives.hessian_sums(subjects, solved, 0, 1), np.einsum("rsaa->rs", forms), 1e-10)
    each = inverse @ case.moves
    assert_close(derivatives.hessian_sums(subjects, (), 1, 0), np.einsum("rij,sji->rs", each, each), 1e-10)
    root = rng.normal(size=(len(moved),) * 2)
    expected = np.tensordot(root @ root.T, forms, 2)
    assert_close(derivatives.second_order(subjects, solved, root @ root.T), expected, 1e-10)
    by_subject = np.einsum("rii->ri", each).reshape(len(each), case.units[0], -1).sum(axis=2).T
    assert_close(derivatives.gradient_sums(subjects, each=True), by_subject, 1e-10)


def test_the_posterior_at_the_rows_is_the_dense_one(case):
    loadings, rest = case.eliminated().condition(case.rows)
    inverse = np.linalg.inv(case.W)
    assert_close(rest.reshape(-1, 3), inverse @ case.C, 1e-10)
    cov = 0
    for Z, own in zip(case.Z, loadings, strict=True):
        own = Z.any(axis=2)[..., None] * own.reshape(-1, own.shape[-1])
        cov += np.sum(own @ own.mT, axis=0)
    assert_close(cov, np.eye(len(cov)) - inverse, 1e-10)


@pytest.mark.parametrize("name", ["many rows", "many slots"])
def test_noise_of_a_millionth_of_the_signal_costs_few_digits(name):
    """Cross-products of these rows would lose all but three digits of the residuals' squares."""
    case, rng = Case(*SHAPES[name], scale=1e6), np.random.default_rng(2)
    loadings = np.hstack([np.hstack(Z @ factor) for Z, factor in zip(case.Z, case.factors, strict=True)])
    values = loadings @ rng.normal(size=loadings.shape[1]) + rng.normal(size=len(loadings))
    case.rows[..., -1] = values.reshape(case.rows.shape[:-1])
    stacked = np.block([[loadings, values[:, None]], [np.eye(loadings.shape[1], loadings.shape[1] + 1)]])
    diagonal = np.abs(np.linalg.qr(stacked, mode="r").diagonal())
    found = derivatives.deviance_sums(0, case.eliminated(), np.array([0, 0, 1.0]))[0]
    assert found == pytest.approx(2 * np.log(diagonal[:-1]).sum() + diagonal[-1] ** 2, abs=1e-6)
