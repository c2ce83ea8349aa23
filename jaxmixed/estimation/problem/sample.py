"""The observations on a standard scale, batched, with totals that all processes agree on."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from jaxmixed.errors import DataError
from jaxmixed.estimation.problem.batches import Batch, make_batch, shared_batches
from jaxmixed.estimation.problem.tiles import PlacedRows
from jaxmixed.model.model import Model
from jaxmixed.model.noise import CONSTANT_NOISE, Noise
from jaxmixed.model.rows import Rows
from jaxmixed.runtime.cluster import Cluster
from jaxmixed.runtime.lazy import lazy
from jaxmixed.runtime.plan import is_accelerated

# Variances are squares and the information holds fourth powers; float64 ends near 1e308.
SCALE_LIMIT = 1e70
THINNING, FEWEST_THINNED = 8, 64
LARGE = 4096


@dataclass(frozen=True)
class Sample:
    """Standard value = (user's value − offset) / scale; standard weight = precision / weight_scale."""

    rows: Rows
    shared: list[Batch]  # the designs that many subjects share
    parts: list[tuple[np.ndarray, int]]  # the other subjects, in groups, with the length to pad each to
    placed: PlacedRows | None  # under the accelerator plan
    cluster: Cluster
    offset: float
    scale: float
    weight_scale: float  # the geometric mean, so that the standard weights' logarithms sum to zero
    n_subjects: int  # the independent ones
    n_curves: int  # with two levels the inner ones, and otherwise the subjects
    n_obs: int
    longest: int  # rows of the longest subject
    local_obs: float  # rows in this process's batches, less the shares of them that are exact
    constant: float = 0.0  # what the deviance has besides the kernel's terms
    trust: np.ndarray | None = None  # the rows', which is already in their weights
    measured: Rows | None = None  # in the user's units, if `rows` are their first sites
    # A search needs the same whitened mean designs for every random basis, so small ones are kept.
    mean_columns: dict[tuple, np.ndarray] = field(default_factory=dict, init=False)

    @property
    def is_common(self) -> bool:
        """All subjects share one design."""
        return len(self.shared) == 1 and not self.parts and not self.cluster.distributed

    @lazy
    def alone(self) -> np.ndarray:
        """The subjects with a design of their own."""
        return np.concatenate([np.zeros(0, np.intp), *(subjects for subjects, _ in self.parts)])

    @lazy
    def batches(self) -> list[Batch]:
        """All subjects, on the host."""
        return self.shared + [make_batch(self.rows, CONSTANT_NOISE, *part) for part in self.parts]

    @property
    def host_batches(self) -> list[Batch]:
        """Those that the plan leaves to NumPy."""
        return self.batches if self.placed is None else self.shared

    def reweighted(self, value: np.ndarray, weights: np.ndarray) -> Sample:
        """With other standard values and weights, which no two subjects are taken to share."""
        rows = replace(self.rows, value=value, weights=weights)
        subjects = np.flatnonzero(self.rows.index.sizes)
        parts = list(self.rows.index.similar_lengths(subjects)) if self.shared else self.parts
        placed = self.placed and PlacedRows.of(rows, CONSTANT_NOISE, subjects, self.cluster.devices)
        return replace(self, rows=rows, shared=[], parts=parts, placed=placed)


def standardize(rows: Rows, noise: Noise, cluster: Cluster, name: str = "the response") -> Sample:
    """`rows` in the user's units. `name` is for messages."""
    precision = noise.precision(rows)
    log_weight = 0.0 if precision is None else np.log(precision).sum()
    with np.errstate(over="ignore", invalid="ignore"):
        totals = cluster.sum(
            [rows.n_owners, len(rows.value), rows.value.sum(), log_weight, rows.log_jacobian, rows.n_subjects]
        )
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
    (shared, alone), sizes, placed = shared_batches(rows), rows.index.sizes, None
    if is_accelerated(cluster.devices):
        placed = PlacedRows.of(rows, CONSTANT_NOISE, np.flatnonzero(sizes), cluster.devices)
    parts, longest = list(rows.index.similar_lengths(alone)), int(cluster.gather(sizes.max(initial=0)).max())
    return Sample(
        rows, shared, parts, placed, cluster, float(offset), scale, weight_scale, n_subjects, int(totals[5]),
        n_obs, longest, len(value), -2 * float(totals[4]),
    )  # fmt: skip


def sample_under(model: Model, rows: Rows, cluster: Cluster) -> Sample:
    """For rows that have their trust and scales, if the model is robust."""
    sample, (n_exact, constant) = standardize(rows, model.noise, cluster), model.beyond_normal(rows)
    constant = float(cluster.sum(constant - n_exact * np.log(sample.weight_scale * sample.scale**2)))
    constant += sample.constant
    return replace(sample, local_obs=sample.local_obs - n_exact, constant=constant, trust=rows.trust)


def is_large(sample: Sample) -> bool:
    """So many subjects have a design of their own that passes over them are the main cost."""
    return sample.n_curves >= LARGE and bool(sample.cluster.sum(len(sample.alone)) >= LARGE)


def thin(sample: Sample) -> Sample | None:
    """Every eighth of those subjects, on the same scale; None unless the sample is large."""
    if not is_large(sample):
        return None
    # A rare, very long subject is left out: it would cost and weigh eight times its share.
    last_of_each, sizes = slice(THINNING - 1, None, THINNING), sample.rows.index.sizes
    parts = [
        (subjects[last_of_each], length) for subjects, length in sample.parts if len(subjects) >= THINNING
    ]
    local = sum(len(subjects) for subjects, _ in parts), sum(sizes[subjects].sum() for subjects, _ in parts)
    n_subjects, n_obs = sample.cluster.sum(local).tolist()
    if n_subjects < LARGE / THINNING / 2:
        return None
    counts = {"n_subjects": n_subjects, "n_curves": n_subjects, "n_obs": n_obs, "local_obs": int(local[1])}
    return replace(sample, shared=[], parts=parts, **counts)


def thin_nested(sample: Sample) -> Sample | None:
    """About an eighth of a large sample's inner curves: from some of many subjects, or from all of a few."""
    rows, owners = sample.rows, sample.rows.owners
    if owners is None or sample.n_curves < LARGE / 4:
        return None
    every, counts = int(np.clip(sample.n_subjects // FEWEST_THINNED, 1, THINNING)), np.bincount(owners)
    place = np.arange(len(owners)) - (counts.cumsum() - counts)[owners]
    kept = (owners % every == 0) & (place < np.maximum(counts * every / THINNING, 3)[owners])
    at = np.flatnonzero(kept[rows.subject])
    n_subjects, n_curves, n_obs = sample.cluster.sum([len(counts[::every]), kept.sum(), len(at)]).tolist()
    if n_curves > sample.n_curves / 3:
        return None
    sizes = {"n_subjects": n_subjects, "n_curves": n_curves, "n_obs": n_obs, "local_obs": len(at)}
    return replace(sample, rows=rows.subset(at), shared=[], parts=[], **sizes)
