"""Settled sites in blocks of rows, with the posterior of each block and its derivatives in θ.

The corrections to the sites' likelihood take blocks as independent. A block is a whole subject, unless that
has many inner curves. Then it is some of them: blocks share only their subject's curve, which so many rows
leave almost normal, and the neglected terms fall as the reciprocal of their number.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmixed.core.elimination import on_right
from jaxmixed.core.linalg import triangular_factor
from jaxmixed.core.theta import Theta
from jaxmixed.estimation.sites.moments import Measured, Tilted
from jaxmixed.estimation.sites.propagation import Settled
from jaxmixed.model.rows import Sites


class SiteBlocks(NamedTuple):
    """Arrays have the leading axes (blocks, rows).

    At fixed sites the posterior mean at the rows moves by `of_mean` @ db + Σ R dΓ s, and its covariance by
    Σ R dΓ Rᵀ. The sums run over each level's units in the block, with R from `of_levels` and s from `scores`.
    """

    real: np.ndarray
    rows: Measured
    sites: Sites
    heights: np.ndarray
    tilted: Tilted
    mean: np.ndarray
    loadings: np.ndarray  # (blocks, rows, d): the curve is `mean` plus these times a standard normal vector
    of_mean: np.ndarray  # (blocks, rows, q)
    of_levels: list[np.ndarray]  # (blocks, rows, units, k)
    scores: list[np.ndarray]  # (blocks, units, k)
    layout: Theta

    @property
    def too_wide(self) -> np.ndarray:
        """The rows whose tilted variance is above their cavity's, by more than the quadrature's error."""
        return self.tilted.precision * self.tilted.cavity_var < -3e-3

    @classmethod
    def of(
        cls, settled: Settled, mean_frame: np.ndarray, frames: Sequence[np.ndarray], layout: Theta
    ) -> SiteBlocks:
        """The blocks of some settled subjects. The frames take local coordinates to the user's."""
        (mean, loadings), (value, precision) = settled.posterior, settled.sites
        n, n_rows = settled.real.shape
        length, curves = settled.random_designs[0].shape[-2], settled.curves_in_a_block
        shape = (n * n_rows // (curves * length), curves * length)

        def in_blocks(array: np.ndarray) -> np.ndarray:
            return array.reshape(*shape, *array.shape[2:])

        def by_unit(array: np.ndarray, level: int) -> np.ndarray:
            """A level's columns as (blocks, rows, units, k), with zeros at the other units' rows."""
            own = in_blocks(array.reshape(n, n_rows, -1))[:, :, None]
            return own * np.repeat(np.eye(curves), length, axis=0)[..., None] if level else own

        designs = [
            on_right(design, frame) for design, frame in zip(settled.random_designs, frames, strict=True)
        ]
        weights, real = precision.reshape(*designs[0].shape[:-1], 1), in_blocks(settled.real)[..., None]
        # F and Z reach across a subject's blocks.
        wide = np.concatenate([on_right(settled.mean_design, mean_frame), designs[0]], axis=-1)
        weighted = weights * wide
        for level, own in enumerate(loadings):
            own, of_unit = (
                each.reshape(*own.shape[: level + 1], -1, each.shape[-1]) for each in (own, weighted)
            )
            wide = wide - (own @ (own.mT @ of_unit)).reshape(wide.shape)
        wide = in_blocks(wide.reshape(n, n_rows, -1)) * real
        joint = np.concatenate(
            [by_unit(own, level).reshape(*shape, -1) for level, own in enumerate(loadings)], -1
        )
        if len(loadings) > 1 and joint.shape[2] > joint.shape[1]:
            joint = triangular_factor(joint.mT).mT

        residual = (precision * (value - mean))[:, None]
        outer = residual @ designs[0].reshape(n, n_rows, -1)
        of_levels, scores = [wide[:, :, None, len(mean_frame) :]], [np.repeat(outer, shape[0] // n, axis=0)]
        for design in designs[1:]:
            own = by_unit(design, 1).reshape(*shape, -1)
            scores.append((residual.reshape(shape[0], 1, -1) @ own).reshape(shape[0], curves, -1))
            own = (own - joint @ (joint.mT * in_blocks(precision)[:, None] @ own)) * real
            of_levels.append(own.reshape(*shape, curves, -1))
        rows, sites, tilted = (map(in_blocks, each) for each in (settled.rows, settled.sites, settled.tilted))
        return cls(
            real[..., 0], Measured(*rows), Sites(*sites), in_blocks(settled.heights), Tilted(*tilted),
            in_blocks(mean), joint, wide[..., : len(mean_frame)], of_levels, scores, layout,
        )  # fmt: skip
