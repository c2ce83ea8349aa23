"""The observations on a standard scale, batched, with totals that all processes agree on."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from jaxmixed.distributed.cluster import Cluster
from jaxmixed.errors import DataError
from jaxmixed.model.model import Model
from jaxmixed.model.noise import Noise
from jaxmixed.model.rows import Rows
from jaxmixed.problem.batches import Batch, make_batches

# Variances are squares and the information holds fourth powers; float64 ends near 1e308.
SCALE_LIMIT = 1e70
THINNING = 8
LARGE = 4096


@dataclass(frozen=True)
class Sample:
    """Standard value = (user's value − offset) / scale; standard weight = precision / weight_scale."""

    rows: Rows
    batches: list[Batch]
    cluster: Cluster
    offset: float
    scale: float
    weight_scale: float  # the geometric mean, so that the standard weights' logarithms sum to zero
    n_subjects: int
    n_obs: int
    longest: int  # rows of the longest subject
    local_obs: int  # rows in this process's batches that have noise
    constant: float = 0.0  # what the deviance has besides the kernel's terms
    trust: np.ndarray | None = None  # the rows', which is already in their weights
    # A search needs the same whitened mean designs for every random basis, so small ones are kept.
    mean_columns: dict[tuple, np.ndarray] = field(default_factory=dict, init=False)

    @property
    def is_common(self) -> bool:
        """All subjects share one design."""
        return (
            len(self.batches) == 1 and self.batches[0].deviations is not None and not self.cluster.distributed
        )


def standardize(rows: Rows, noise: Noise, cluster: Cluster, name: str = "the response") -> Sample:
    """`rows` in the user's units. `name` is for messages."""
    precision = noise.precision(rows)
    log_weight = 0.0 if precision is None else np.log(precision).sum()
    with np.errstate(over="ignore", invalid="ignore"):
        totals = cluster.sum([rows.n_subjects, len(rows.value), rows.value.sum(), log_weight])
        n_subjects, n_obs, offset = int(totals[0]), int(totals[1]), totals[2] / totals[1]
        value = rows.value - offset
        scale = float(np.sqrt(cluster.sum(value @ value) / n_obs))
    if not 1 / SCALE_LIMIT < scale < SCALE_LIMIT:
        raise DataError(
            f"The spread of {name} ({scale:.3g}) is zero or too extreme to square. "
            f"It must vary, on a scale between {1 / SCALE_LIMIT:g} and {SCALE_LIMIT:g}: change its units."
        )
    value /= scale
    weight_scale = float(np.exp(totals[3] / n_obs))
    weights = None if precision is None else precision / weight_scale
    rows = replace(rows, value=value, weights=weights, trust=None)
    batches = make_batches(rows)
    longest = int(cluster.gather(max((batch.time.shape[1] for batch in batches), default=0)).max())
    return Sample(
        rows, batches, cluster, float(offset), scale, weight_scale, n_subjects, n_obs, longest, len(value)
    )


def sample_under(model: Model, rows: Rows, cluster: Cluster) -> Sample:
    """For rows that have their trust and scales, if the model is robust."""
    sample, (n_exact, constant) = standardize(rows, model.noise, cluster), model.beyond_normal(rows)
    constant = float(cluster.sum(constant - n_exact * np.log(sample.weight_scale * sample.scale**2)))
    return replace(sample, local_obs=sample.local_obs - n_exact, constant=constant, trust=rows.trust)


def is_large(sample: Sample) -> bool:
    """So many subjects have a design of their own that passes over them are the main cost."""
    if sample.n_subjects < LARGE:
        return False
    return bool(
        sample.cluster.sum(sum(len(b.subjects) for b in sample.batches if b.deviations is None)) >= LARGE
    )


def thin(sample: Sample) -> Sample | None:
    """Every eighth of those subjects, on the same scale; None unless the sample is large."""
    if not is_large(sample):
        return None
    # A rare, very long subject is left out: it would cost and weigh eight times its share.
    batches = [b.every(THINNING) for b in sample.batches if b.deviations is None and len(b.time) >= THINNING]
    local = sum(len(b.subjects) for b in batches), sum(np.count_nonzero(b.root) for b in batches)
    n_subjects, n_obs = sample.cluster.sum(local).tolist()
    if n_subjects < LARGE / THINNING / 2:
        return None
    return replace(sample, batches=batches, n_subjects=n_subjects, n_obs=n_obs, local_obs=int(local[1]))
