"""Errors of β from the independent subjects' own contributions, with Bell and McCaffrey's correction (CR2).

The model only weighs the rows, so these errors hold whatever the subjects' spread or distribution. With
complete data and a free mean for each group they are Welch's t test's.

A small group may by chance lack the rare large subjects that another has, and Welch's errors are then far too
small. So they are never less than those of the pooled test, where all subjects' whitened rows count alike.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxmixed.core.derivatives import summed
from jaxmixed.core.linalg import triangular_factor
from jaxmixed.estimation.fitted.conditioning import Conditioner
from jaxmixed.estimation.fitted.means import EmpiricalErrors
from jaxmixed.estimation.fitted.parts import single_if_large
from jaxmixed.estimation.problem.nests import Group
from jaxmixed.inference.curves.curve import Correction
from jaxmixed.model.rows import ROWS_PER_BATCH, Rows
from jaxmixed.runtime.cluster import Cluster
from jaxmixed.runtime.threads import parallel_map

# Between these leverages a subject's residual ceases to show its error, and the model's variance takes over.
MOSTLY_ALONE, ALONE = 0.75, 0.9
MOST_EXCESS = 1.0  # of the variance; the expansion behind it runs away with almost no noise
UNSEEN = 1e-6  # a direction whose variance the data reduce by less than this is the prior's alone
COMPONENT_NUMBERS, MOST_COMPONENTS = 40_000, 64  # they bound the size of a saved model
NUMBERS_AT_ONCE = 1 << 21


class Leverage(NamedTuple):
    """Each subject's share of the information on β, diagonalized."""

    share: np.ndarray  # (subjects, k)
    design: np.ndarray  # (subjects, k, d): orthogonal rows, whose squared lengths are the shares
    residual: np.ndarray  # (subjects, k)

    @classmethod
    def of(cls, white: np.ndarray) -> Leverage:
        """From whitened rows (subjects, rows, d + 1): the design in standard errors of β, then residuals."""
        if white.shape[1] > white.shape[2]:
            white = triangular_factor(white)
        share, turn = np.linalg.eigh(white[..., :-1] @ white[..., :-1].mT)
        white = turn.mT @ white
        return cls(share.clip(0), white[..., :-1], white[..., -1])


def empirical_errors(
    conditioner: Conditioner, rows: Rows, root: np.ndarray, prior: np.ndarray, cluster: Cluster
) -> EmpiricalErrors:
    """The errors of the conditioner's β, in units of its `mean_root`. All processes must call it.

    Args:
        root: A factor of the inverse Hessian in β. What `mean_root` has beyond it is kept as it is.
        prior: R, for the prior precision Rᵀ R. Its part of the variance stands for the smoothing's bias.
    """
    own = np.linalg.solve(conditioner.estimates.mean_root, root)
    of_prior = own @ (prior @ root).T
    seen, axes = np.linalg.eigh(own @ own.T - of_prior @ of_prior.T)
    seen, axes = seen[seen > UNSEEN], axes[:, seen > UNSEEN]
    d, to_columns = len(seen), np.pad(root @ own.T @ axes, ((0, 1), (0, 1)))
    to_columns[-1, -1] = 1
    k = int(np.clip(COMPONENT_NUMBERS // d**2, conditioner.model.mean.n_curves, MOST_COMPONENTS))
    probes = np.random.default_rng(0).standard_normal((d, k)) * np.sqrt(seen)[:, None]

    evening = _evening_weights(rows, cluster)

    def of_group(group: Group) -> list[np.ndarray]:
        white, step = conditioner.eliminated(rows, group).white @ to_columns, max(1, NUMBERS_AT_ONCE // d**2)
        pieces = (slice(start, start + step) for start in range(0, len(white), step))
        return summed(_sums(Leverage.of(white[at]), evening[group.subjects[at]], probes) for at in pieces)

    nothing = _sums(Leverage(np.zeros((1, 1)), np.zeros((1, 1, d)), np.zeros((1, 1))), np.ones(1), probes)
    parts = parallel_map(of_group, conditioner.groups(rows), threads=len(rows.time) > ROWS_PER_BATCH)
    meat, pooled, expected, alone, squares, gram, mixed = map(cluster.sum, summed([nothing, *parts]))
    sizes, mixtures = np.linalg.eigh(gram)
    kept = sizes > 1e-10 * sizes[-1]
    components = ((mixtures[:, kept] / np.sqrt(sizes[kept])).T @ mixed).reshape(-1, d, d)
    remainder = squares - np.sum(components @ components, axis=0)
    matrices = meat, pooled, expected, alone, np.zeros((d, d)), components, remainder
    return EmpiricalErrors(
        single_if_large(axes), seen, *(single_if_large((each + each.mT) / 2) for each in matrices)
    )


def _evening_weights(rows: Rows, cluster: Cluster) -> np.ndarray:
    """Weights that undo the larger part that a subject of a small group has in a comparison of groups."""
    if rows.covariates is None:
        return np.ones(rows.n_owners)
    owner = rows.owner
    totals = np.column_stack([np.bincount(owner, column, rows.n_owners) for column in rows.covariates.T])
    own, n = totals / np.bincount(owner)[:, None], cluster.sum(rows.n_owners)
    own -= cluster.sum(own.sum(axis=0)) / n
    own /= np.sqrt(cluster.sum(np.sum(rows.covariates**2, axis=0)) / cluster.sum(len(owner))) + 1e-300
    hat = np.sum(
        own @ np.linalg.inv(cluster.sum(own.T @ own) / n + 1e-14 * np.eye(own.shape[1])) * own, axis=1
    )
    return (1 + hat) ** -2


def _sums(subjects: Leverage, evening: np.ndarray, probes: np.ndarray) -> tuple[np.ndarray, ...]:
    """Some subjects' parts of the covariance, and of the sums that give the M_i's leading components."""
    share, design, residual = subjects
    alone = np.clip((share - MOSTLY_ALONE) / (ALONE - MOSTLY_ALONE), 0, 1)
    inflation, flat = (1 - share.clip(max=ALONE)) ** -0.5, design.reshape(-1, design.shape[-1])
    scores = np.einsum("sk,skd->sd", np.sqrt(1 - alone) * inflation * residual, design)
    weights = (1 - alone) * inflation
    matrices = (design * weights[..., None]).mT @ design
    features = np.einsum("sk,skp->sp", weights, (design @ probes) ** 2)
    return (
        scores.T @ scores,
        scores.T @ (scores * evening[:, None]),
        flat.T @ (flat * ((1 - alone) * evening[:, None]).reshape(-1, 1)),
        flat.T @ (flat * alone.reshape(-1, 1)),
        flat.T @ (flat * (weights**2 * share).reshape(-1, 1)),
        features.T @ features,
        features.T @ matrices.reshape(len(matrices), -1),
    )


def empirical_correction(errors: EmpiricalErrors, root: np.ndarray, most_df: int) -> Correction:
    """The correction of estimates whose β has this model-based root, and at most so many independent errors.

    Where the components leave something of the M_i, Cauchy's inequality bounds it, which errs to fewer
    degrees of freedom.
    """

    def correction(jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        u = unit_rows(jacobian @ root) @ errors.axes

        def form(matrix: np.ndarray) -> np.ndarray:
            return np.einsum("rd,rd->r", u @ matrix, u).clip(0)

        seen, alone, most = u**2 @ errors.seen, form(errors.alone), max(most_df, 1)
        squares = sum(np.einsum("rd,rd->r", u @ each, u) ** 2 for each in errors.components)
        squares += form(errors.remainder) * np.sum(u**2, axis=1) + alone**2 / most
        df = np.maximum(seen, UNSEEN) / np.maximum(squares, 1e-300)
        pooled = form(errors.pooled) / np.maximum(form(errors.expected), 1e-9) * (seen - alone)
        own = np.maximum(form(errors.meat), pooled) * (1 + form(errors.excess).clip(max=MOST_EXCESS))
        return own + alone + (1 - seen).clip(0), np.clip(df, 1, most)

    return correction


def unit_rows(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
