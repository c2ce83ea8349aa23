"""Covariates in a coding of their own, so that no prior depends on a reference level, an origin or a unit.

Columns are centred, so the mean curve is that of the average subject. Each varying term is then freed of the
terms that it builds on (a:b of a and b; age² of age), and whitened. Other codings give rotations of that.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxmixed.core.linalg import inverse_root
from jaxmixed.model.design import MeanDesign
from jaxmixed.selection.study import Study


@dataclass(frozen=True, eq=False)
class Coding:
    """Standard columns are (the user's − centre) @ transform."""

    centre: np.ndarray
    transform: np.ndarray
    terms: tuple[tuple[int, ...], ...]  # the curves of each varying term; the mean is curve 0

    @classmethod
    def of(cls, study: Study) -> Coding:
        columns, encoding, total = study.rows.covariates, study.encoding, study.cluster.sum
        if columns is None or encoding is None:
            return cls(np.zeros(0), np.zeros((0, 0)), ())
        centre = total(columns.sum(axis=0)) / study.sample.n_obs
        cov = total((columns - centre).T @ (columns - centre)) / study.sample.n_obs
        cov += np.diag(cov.diagonal() == 0)
        transform, used = np.eye(len(centre)), encoding.varying_sources
        earlier: dict[str, tuple[int, ...]] = {}
        for name, own in encoding.varying_terms.items():
            below = [column for other, at in earlier.items() if used[other] <= used[name] for column in at]
            _whiten(transform, cov, list(own), below)
            earlier[name] = own
        _whiten(transform, cov, list(range(len(encoding.varying_names), len(centre))), [])
        return cls(centre, transform, tuple(tuple(1 + j for j in own) for own in earlier.values() if own))

    def standard(self, columns: np.ndarray | None) -> np.ndarray | None:
        return None if columns is None else (columns - self.centre) @ self.transform

    def to_user(self, design: MeanDesign) -> np.ndarray:
        """(q, q): takes β for the standard columns to β for the user's."""
        size, v = design.basis.size, design.n_curves - 1
        moved, first_constant = -self.centre @ self.transform, size * design.n_curves
        curves = np.eye(1 + v)
        curves[0, 1:], curves[1:, 1:] = moved[:v], self.transform[:v, :v]
        whole = np.zeros((design.size, design.size))
        whole[:first_constant, :first_constant] = np.kron(curves, np.eye(size))
        whole[first_constant:, first_constant:] = self.transform[v:, v:]
        whole[:size, first_constant:] = np.outer(design.onset or design.basis.constant, moved[v:])
        return whole


def _whiten(transform: np.ndarray, cov: np.ndarray, own: list[int], below: list[int]) -> None:
    if not own:
        return
    block = np.eye(len(cov))[:, own]
    if below:
        root = inverse_root(cov[np.ix_(below, below)], floor=1e-12)
        block[below] = -root @ (root.T @ cov[np.ix_(below, own)])
    rest = block.T @ cov @ block + np.diag(1e-12 * cov.diagonal()[own])
    transform[:, own] = block @ inverse_root(rest, floor=1e-12)
