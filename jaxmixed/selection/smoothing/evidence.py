"""The marginal likelihood of the tuning rows, with every level's coefficients and then β integrated out.

Derivatives are in each level's vech D, where its covariance is L (I + D) Lᵀ, and then in the noise's
parameters. Rows are in units of their noise, where their covariance given β is W.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmixed.core.derivatives import gradient_sums, hessian_sums
from jaxmixed.core.elimination import SPARE_ROWS, Elimination, Step, on_right
from jaxmixed.core.linalg import triangular_factor
from jaxmixed.core.vech import vech_gradient, vech_size
from jaxmixed.runtime.lazy import lazy
from jaxmixed.selection.smoothing.layout import Layout

# Up to this size, the rounding of cross-products moves the deviance by less than 1e-5.
LARGEST_PRODUCT = 1e8


class RowTerms(NamedTuple):
    """What the elimination gives for each row, in units of its noise."""

    residual: np.ndarray  # W⁻¹ (x − F β)
    precision: np.ndarray  # the diagonal of W⁻¹, which is 1 less the row's leverage
    mean_leverage: np.ndarray  # the share of the row's noise that the fitted mean takes up


class Evidence:
    """One elimination of all the tuning rows. Its top level is β, whose single unit is the whole study.

    Args:
        factors: Each level's L, from the subjects inward.
        mean_factor: A factor of the prior covariance of β.
        value, variance: Each row's value and noise variance.
        scales: Each innermost unit's factor on its own covariance and on its noise.

    Attributes:
        deviance: −2 log of the marginal likelihood, less the normal constant and the rows' log scales.
        coef, root: The posterior mean of β, and a factor of its posterior covariance.
        white_coef, white_root: Those of e, where β = mean_factor e.
    """

    def __init__(
        self,
        layout: Layout,
        factors: Sequence[np.ndarray],
        mean_factor: np.ndarray,
        value: np.ndarray,
        variance: np.ndarray,
        scales: np.ndarray,
    ) -> None:
        self.layout, self.scales, self.sizes = layout, scales, [len(factor) for factor in factors]
        self._cluster, self._rows, q = layout.subsample.cluster, [], len(mean_factor)
        weights = variance**-0.5
        scaled = weights / np.sqrt(scales)[layout.subsample.rows.subject]
        for batch in layout.batches:
            # Dividing all but the innermost design by the root of a scale multiplies Δ and the noise by it.
            random = list(map(on_right, batch.random, factors))[::-1]
            self._rows.append(rows := np.concatenate([*random, batch.mean, value[batch.positions, None]], -1))
            rows[..., : self.sizes[-1]] *= batch.padded(weights)[..., None]
            rows[..., self.sizes[-1] :] *= batch.padded(scaled)[..., None]
        above, identities = [None] * (len(factors) - 1), list(map(np.eye, self.sizes))
        self._identities = np.concatenate([vech_gradient(each) for each in identities])
        self._parts = [Elimination([*above, rows], factors=identities) for rows in self._rows]

        # With spare rows, one factorization gives both the determinant and the posterior.
        shares = self._cluster.gather(self._triangle(q + 1))
        rows = np.vstack([*shares, layout.height_row, np.zeros((SPARE_ROWS, q + 1))])
        top = Elimination([rows[None]], factors=[mean_factor])
        self.white_coef, self.white_root = top.white[0, -q:, 0], top.steps[0].half[0]
        self.coef, self.root = mean_factor @ self.white_coef, top.steps[0].posterior_root[0]
        log_det = self._cluster.sum(sum(part.log_det for part in self._parts) + np.log(variance).sum())
        self.deviance = float(log_det + top.log_det + top.products[0, 0])

    def _triangle(self, width: int) -> np.ndarray:
        """R with Rᵀ R = [F x]ᵀ W⁻¹ [F x] over this process's rows. Cholesky's way is ten times the faster."""
        products = sum((part.products for part in self._parts), np.zeros((width, width)))
        if products.diagonal().max() < LARGEST_PRODUCT:
            # Just more than their rounding, which would otherwise leave them indefinite.
            return np.linalg.cholesky(products + np.diag(1e-13 * products.diagonal() + 1e-100)).T
        white = [part.white.reshape(-1, width) for part in self._parts]
        return triangular_factor(np.vstack([*white, np.zeros((width, width))]))

    @lazy
    def white_information(self) -> np.ndarray:
        """The share of e's prior variance that the data remove; its trace is the mean's effective size."""
        return np.eye(len(self.white_root)) - self.white_root @ self.white_root.T

    @lazy
    def _to_errors(self) -> np.ndarray:
        """From [F x] to [F root, x − F coef], whose outer products add up to that expected of x − F β."""
        return np.block([[self.root, -self.coef[:, None]], [np.zeros(len(self.coef)), 1.0]])

    @lazy
    def _white_errors(self) -> list[np.ndarray]:
        return [on_right(part.white, self._to_errors) for part in self._parts]

    @lazy
    def distances(self) -> np.ndarray:
        """At one level, the subjects' squared Mahalanobis distances from the fitted and the unknown mean."""
        found, subject = np.zeros((2, len(self.scales))), self.layout.subsample.rows.subject
        for batch, errors in zip(self.layout.batches, self._white_errors, strict=True):
            found[:, subject[batch.positions[:, 0]]] = _squares(errors[..., -1]), _squares(errors).sum(axis=1)
        return found * self.scales

    @lazy
    def row_terms(self) -> RowTerms:
        found = np.empty((3, len(self.layout.subsample.rows.time)))
        for number, (batch, part) in enumerate(zip(self.layout.batches, self._parts, strict=True)):
            if len(part.steps) == 1:  # this spares the subjects' posteriors, which cost as much as all else
                step, white = part.steps[0], self._white_errors[number]
                errors = step.half.mT @ white if step.basis is None else white[:, : batch.real.shape[1]]
                precision = step.inverse_diagonal()
            else:
                loadings, solved = part.condition(self._rows[number])
                errors, precision = on_right(solved, self._to_errors), 1 - sum(map(_squares, loadings))
            for whole, own in zip(
                found, (errors[..., -1], precision, _squares(errors[..., :-1])), strict=True
            ):
                whole[batch.positions[batch.real]] = own[batch.real]
        return RowTerms(*found)

    def gradient(self, noise_jacobian: np.ndarray) -> np.ndarray:
        """The deviance's gradient. `noise_jacobian` is that of the rows' log variances."""
        in_covs = np.zeros(sum(map(vech_size, self.sizes)))
        for part in self._parts:
            in_covs += gradient_sums(part, part.solved(self._to_errors))
        if len(self.sizes) > 1 and np.allclose(noise_jacobian, noise_jacobian[:1], 1e-9, 0):
            # More noise alone is more of all of W, with less of every covariance. That spares `row_terms`.
            of_all = len(noise_jacobian) - sum(np.vdot(own, own) for own in self._white_errors)
            in_noise = (of_all - in_covs @ self._identities) * noise_jacobian[:1].sum(axis=0)
        else:
            residual, precision, mean_leverage = self.row_terms
            in_noise = (precision - mean_leverage - residual**2) @ noise_jacobian
        return self._cluster.sum(np.append(in_covs, in_noise))

    def hessian(self, noise_jacobian: np.ndarray) -> np.ndarray:
        """A Hessian midway between the deviance's expected and average one, for a known β.

        With several levels the noise has one parameter, which is taken to act on all rows alike.
        """
        k = noise_jacobian.shape[1]
        hessian = np.zeros((sum(map(vech_size, self.sizes)) + k,) * 2)
        for batch, part in zip(self.layout.batches, self._parts, strict=True):
            solved = part.solved(self._to_errors[:, -1:])
            hessian[:-k, :-k] += hessian_sums(part, solved, 0.5, 0.5)
            if len(self.sizes) == 1:
                own = batch.padded(noise_jacobian), batch.padded(self.row_terms.residual)[..., None]
                hessian[-k:] += _noise_hessian(part.steps[0], *own, solved[0])
            else:  # for now, of a factor on all of W
                hessian[-1, :-1] += gradient_sums(part) - gradient_sums(part, solved) / 2
                hessian[-1, -1] += (batch.real.sum() + np.sum((part.white @ self._to_errors[:, -1]) ** 2)) / 2
        hessian[:-k, -k:] = hessian[-k:, :-k].T
        if len(self.sizes) > 1:
            direction = np.append(-self._identities, 1)  # of more noise alone, as in `gradient`
            direction *= np.sqrt(self._cluster.sum(np.sum(noise_jacobian**2)) / self.layout.subsample.n_obs)
            edge = hessian @ direction
            hessian[-1] = hessian[:, -1] = np.append(edge[:-1], edge @ direction)
        return self._cluster.sum(hessian)


def _squares(array: np.ndarray) -> np.ndarray:
    return np.einsum("...k,...k->...", array, array)


def _noise_hessian(step: Step, jacobian: np.ndarray, residual: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """The noise's rows of the Hessian at one level, given W⁻¹ (x − F β) and Zᵀ times that."""
    m, k = step.design.shape[-1], jacobian.shape[-1]
    flat, moves, columns = jacobian.reshape(-1, k), jacobian * residual, np.moveaxis(jacobian, -1, 0)
    if step.basis is None:
        inverse = step.half.mT @ step.half
        solved, solved_moves = inverse @ step.design, inverse @ moves
        expected = flat.T @ (inverse**2 @ jacobian).reshape(-1, k)
    else:  # with no matrix of a subject's length squared
        solved, solved_moves = step.basis @ step.half.mT, step.solve(moves)
        each = np.array([((step.basis * own[..., None]).mT @ step.basis).ravel() for own in columns])
        expected = each @ each.T
        expected += flat.T @ (flat * (2 * step.inverse_diagonal().reshape(-1, 1) - 1))
    average = moves.reshape(-1, k).T @ solved_moves.reshape(-1, k)
    left, right = solved.reshape(-1, m).T.copy(), (solved + residual * effects.mT).reshape(-1, m)
    across = np.array([left * own.ravel() @ right for own in columns])
    return np.hstack([vech_gradient(across), expected + average]) / 2
