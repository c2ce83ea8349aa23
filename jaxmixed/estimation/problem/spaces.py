"""Whitened coordinates for the mean and the random design, and the check that the data support each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxmixed.core.linalg import triangular_factor
from jaxmixed.errors import DataError
from jaxmixed.estimation.problem.batches import Batch
from jaxmixed.estimation.problem.sample import SCALE_LIMIT, Sample
from jaxmixed.estimation.problem.wide_kernel import tile_factors
from jaxmixed.model.basis import Basis
from jaxmixed.model.design import MeanDesign
from jaxmixed.runtime.threads import parallel_map

# Γ in the paper's basis loses the square of the basis's condition number; β loses it only once.
BASIS_CONDITION_LIMIT = 1e5
COVARIATE_CONDITION_LIMIT = 1e9
NEGLIGIBLE_BASIS_FUNCTION = 1e-7
# Residuals this small, relative to the spread of the response, are rounding.
NO_RESIDUAL = 1e-11

# The cross-products of columns whose correlations have no smaller eigenvalue keep eleven digits of R.
WELL_CONDITIONED = 1e-5
MANY_ROWS = 2000


class Unsupported(DataError):
    """The data cannot support a basis of this size. `side` names its argument, such as "mean_basis"."""

    def __init__(self, message: str, side: str | None = None) -> None:
        super().__init__(message)
        self.side = side


@dataclass(frozen=True, eq=False)
class MeanSpace:
    """Standard coefficients are centre + whiten @ b; the solvers work on b. The centre is least squares."""

    design: MeanDesign
    whiten: np.ndarray
    centre: np.ndarray
    residual_var: float  # of the least-squares mean, on the standard scale
    log_det: float  # of whiten

    def transform(self, width: int) -> np.ndarray:
        """From the design to `columns`, which also adds the values to the last."""
        q = self.design.size
        transform = np.zeros((q, width))
        transform[:, :q], transform[:, -1] = self.whiten, -self.centre
        return transform

    def columns(self, batch: Batch, width: int) -> np.ndarray:
        """(designs, length, width): the whitened design, zeros, and last the least-squares residual."""
        q, transform = self.design.size, self.transform(width)
        design = self.design(batch.time, batch.covariates)
        columns = (design.reshape(-1, q) @ transform).reshape(*batch.time.shape, width)
        columns[..., -1] += batch.value
        columns *= batch.root[..., None]
        return batch.unscaled(columns)


@dataclass(frozen=True)
class RandomSpace:
    """The average subject's Z @ whiten has orthonormal columns."""

    basis: Basis
    whiten: np.ndarray
    log_det: float


def _factor(columns: np.ndarray) -> np.ndarray:
    """R of the QR decomposition. For many rows Cholesky's way is ten times faster, where it is safe."""
    if len(columns) >= MANY_ROWS:
        with np.errstate(over="ignore", invalid="ignore"):
            products = columns.T @ columns
        norms = np.sqrt(products.diagonal())
        if 1 / SCALE_LIMIT < norms.min() <= norms.max() < SCALE_LIMIT:
            correlations = products / norms / norms[:, None]
            if np.linalg.eigvalsh(correlations)[0] > WELL_CONDITIONED:
                return np.linalg.cholesky(correlations).T * norms
    return triangular_factor(columns)


def design_triangle(sample: Sample, design: MeanDesign, *, with_value: bool) -> np.ndarray:
    """The triangular factor of the weighted design over all rows of all processes."""
    width = design.size + with_value

    def of_batch(batch: Batch) -> np.ndarray:
        columns = design(batch.time, batch.covariates)
        if with_value:
            columns = np.concatenate([columns, batch.value[..., None]], axis=-1)
        columns *= batch.root[..., None]
        return _factor(columns.reshape(-1, width))

    factors = list(parallel_map(of_batch, sample.host_batches, threads=sample.n_obs > 50_000))
    if sample.placed is not None and sample.parts:
        factors += [factor[:, :width] for factor in tile_factors(sample.placed, sample.alone, design)]
    local = triangular_factor(np.vstack([*factors, np.zeros((width, width))]))
    if not sample.cluster.distributed:
        return local
    return triangular_factor(sample.cluster.gather(local).reshape(-1, width))


def _positive(triangle: np.ndarray) -> np.ndarray:
    """Fix the rows' signs, so that the order of the data does not show in the coordinates."""
    return triangle * np.where(np.diag(triangle) < 0, -1.0, 1.0)[:, None]


def _is_deficient(triangle: np.ndarray) -> bool:
    norms = np.linalg.norm(triangle, axis=0)
    if norms.min() <= NEGLIGIBLE_BASIS_FUNCTION * norms.max():
        return True
    singular_values = np.linalg.svd(triangle / norms, compute_uv=False)
    return bool(singular_values[-1] * BASIS_CONDITION_LIMIT < singular_values[0])


def _deficient(side: str, size: int) -> Unsupported:
    return Unsupported(
        f"{side}={size} is rank-deficient: too few distinct times, or a stretch of the domain without data",
        side,
    )


def mean_space(sample: Sample, design: MeanDesign, penalty_root: np.ndarray | None = None) -> MeanSpace:
    """With `penalty_root` (K, for a penalty on K β), directions that the penalty settles need no data."""
    q, m = design.size, design.basis.size
    triangle = seen = design_triangle(sample, design, with_value=True)
    if penalty_root is not None and len(penalty_root):
        # A light touch of each row of the penalty is enough to give every direction a scale.
        directions = penalty_root / np.linalg.norm(penalty_root, axis=1, keepdims=True)
        norms = np.linalg.norm(seen[:, :q], axis=0)
        touch = 0.01 * directions * np.sqrt(directions**2 @ norms**2 + (1e-3 * norms[:m].max()) ** 2)[:, None]
        triangle = triangular_factor(np.vstack([seen, np.pad(touch, ((0, 0), (0, 1)))]))
    triangle = _positive(triangle)
    if _is_deficient(triangle[:m, :m]):
        raise _deficient("mean_basis", m)
    if q > m:
        _refuse_aliased(design, triangle[:q, :q])
    inverse = np.linalg.inv(triangle[:q, :q])
    least_squares = inverse @ triangle[:q, q]
    scatter = sum(np.vdot(b.deviations, b.deviations) for b in sample.shared if b.deviations is not None)
    squares = np.sum((seen @ np.append(-least_squares, 1.0)) ** 2) + sample.cluster.sum(float(scatter))
    if squares < NO_RESIDUAL**2 * sample.n_obs:
        raise Unsupported(
            f"a mean curve with mean_basis={m} passes through every value, which leaves no variance to "
            "estimate",
            "mean_basis",
        )
    root_n = np.sqrt(sample.n_subjects)
    log_det = -np.log(np.diag(triangle)[:q] / root_n).sum()
    return MeanSpace(design, inverse * root_n, least_squares, float(squares) / sample.n_obs, float(log_det))


def _refuse_aliased(design: MeanDesign, triangle: np.ndarray) -> None:
    """Name the first covariate column that the columns before it already determine."""
    norms = np.linalg.norm(triangle, axis=0)
    unit = triangle / np.where(norms > 0, norms, 1.0)
    dependent = np.flatnonzero(np.diag(unit) * COVARIATE_CONDITION_LIMIT < 1)
    if not len(dependent):
        return
    column, m = int(dependent[0]), design.basis.size
    owners = [name for name in ("the mean curve", *design.varying_names) for _ in range(m)]
    owners += design.constant_names
    shares = np.abs(np.linalg.solve(unit[:column, :column], unit[:column, column]))
    others = list(
        dict.fromkeys(owners[j] for j in np.flatnonzero(shares > 1e-6) if owners[j] != owners[column])
    )
    cause = f"is aliased with {', '.join(others)}" if others else "is not determined by its rows"
    if column >= m * design.n_curves:
        raise Unsupported(
            f"the covariate column {owners[column]} {cause}; remove one of them from the formula"
        )
    raise Unsupported(
        f"with mean_basis={m} the curve for {owners[column]} {cause}: it repeats another term, or its rows "
        "do not cover the time range",
        "mean_basis",
    )


def random_space(
    sample: Sample, basis: Basis, *, penalized: bool = False, inner: bool = False
) -> RandomSpace:
    """With `penalized`, a penalty on Γ settles the directions that the data leave open."""
    triangle = design_triangle(sample, MeanDesign(basis), with_value=False)
    if penalized:
        even = np.linalg.cholesky(basis.gram() / (basis.high - basis.low)).T
        triangle = triangular_factor(np.vstack([triangle, 0.1 * np.sqrt(sample.n_obs) * even]))
    if _is_deficient(triangle):
        raise _deficient("within_basis" if inner else "random_basis", basis.size)
    triangle = _positive(triangle) / np.sqrt(sample.n_curves if inner else sample.n_subjects)
    return RandomSpace(basis, np.linalg.inv(triangle), float(-np.log(np.diag(triangle)).sum()))
