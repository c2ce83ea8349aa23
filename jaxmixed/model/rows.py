"""Long-format rows as a model takes them: plain arrays, with subjects as codes and covariates encoded."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxmixed.model.design import encode_covariates
from jaxmixed.model.response import Response
from jaxmixed.runtime.lazy import lazy

if TYPE_CHECKING:
    from jaxmixed.data.formula.encoding import Encoding
    from jaxmixed.data.observations import Observations
    from jaxmixed.model.spread import Spread

ROWS_PER_BATCH = 1 << 14
CHEAP_PADDING = 600  # so many rows cost less than one more batch


@dataclass(frozen=True, eq=False)
class Schedule:
    """Rows without values: where curves are predicted, or measurements drawn.

    With two levels, what is here called a subject is an inner curve, and `owners` gives its subject.
    """

    subject: np.ndarray  # codes from 0 to n_subjects − 1
    time: np.ndarray
    weights: np.ndarray | None  # the user's; `Noise.precision` makes precisions of them
    covariates: np.ndarray | None
    n_subjects: int
    # What a robust model makes of measured rows; see `fitted.weighing`.
    trust: np.ndarray | None = field(default=None, kw_only=True)  # a further factor on each row's weight
    scales: np.ndarray | None = field(default=None, kw_only=True)  # of each subject's Γ and σ²
    size: np.ndarray | None = field(default=None, kw_only=True)  # under a family: the trials or the exposure
    # (rows, k): the curve and its first derivatives are wanted in these proportions, in place of one of them.
    blend: np.ndarray | None = field(default=None, kw_only=True)

    # Each row's group, where groups have their own variances. Without it, those of all subjects apply.
    group: np.ndarray | None = field(default=None, kw_only=True)

    owners: np.ndarray | None = field(default=None, kw_only=True)  # (n_subjects,) codes
    owners_only: bool = field(default=False, kw_only=True)  # their curves are wanted, without the inner ones

    @staticmethod
    def at(times: np.ndarray, group: int | None = None) -> Schedule:
        """One subject's rows of weight 1."""
        codes = None if group is None else np.full(len(times), group)
        return Schedule(np.zeros(len(times), np.intp), times, None, None, 1, group=codes)

    @lazy
    def index(self) -> RowIndex:
        return RowIndex.of(self.subject, self.n_subjects)

    def take(self, at: np.ndarray | slice) -> Schedule:
        """Some of the rows. With a matrix of positions, each array gets those two axes."""
        weights, covariates, trust, size, blend, group = (
            None if column is None else column[at]
            for column in (self.weights, self.covariates, self.trust, self.size, self.blend, self.group)
        )
        return Schedule(
            self.subject[at],
            self.time[at],
            weights,
            covariates,
            self.n_subjects,
            trust=trust,
            scales=self.scales,
            size=size,
            blend=blend,
            group=group,
            owners=self.owners,
            owners_only=self.owners_only,
        )

    @property
    def n_owners(self) -> int:
        """The independent subjects."""
        return self.n_subjects if self.owners is None else int(self.owners.max(initial=-1)) + 1

    @property
    def owner(self) -> np.ndarray:
        """Of each row."""
        return self.subject if self.owners is None else self.owners[self.subject]

    @lazy
    def owner_groups(self) -> np.ndarray:
        """The group of each independent subject that has rows."""
        assert self.group is not None, "A model with groups needs the rows of Model.rows_of."
        found = np.zeros(self.n_owners, dtype=np.intp)
        found[self.owner] = self.group
        return found

    def by_group(self) -> list[tuple[int | None, np.ndarray | slice]]:
        """Each group that has rows here, with their positions. Rows without groups are one, called None."""
        if self.group is None:
            return [(None, slice(None))]
        return [(int(code), np.flatnonzero(self.group == code)) for code in np.unique(self.group)]

    def in_groups_of(self, evidence: Schedule | None) -> Schedule:
        """These rows of the subjects in `evidence`, who stay in the groups that they have there."""
        if evidence is None or evidence.group is None:
            return self
        owner = self.subject if evidence.owners is None else evidence.owners[self.subject]
        return replace(self, group=evidence.owner_groups[owner])

    def blended(self, design: Callable[[int], np.ndarray], derivative: int) -> np.ndarray:
        """`design` gives these rows' design for a derivative."""
        if self.blend is None:
            return design(derivative)
        return np.sum([share[:, None] * design(order) for order, share in enumerate(self.blend.T)], axis=0)

    @property
    def trusted_weights(self) -> np.ndarray | None:
        if self.trust is None:
            return self.weights
        return self.trust if self.weights is None else self.weights * self.trust

    @property
    def row_scales(self) -> np.ndarray | float:
        return 1.0 if self.scales is None else self.scales[self.subject]


@dataclass(frozen=True, eq=False)
class Rows(Schedule):
    """Rows with their measured values: what is fitted, or conditioned on."""

    value: np.ndarray  # transformed, if there is a transform
    censored: np.ndarray | None = field(default=None, kw_only=True)  # −1 where the truth is below, 1 above
    log_jacobian: float = field(default=0.0, kw_only=True)  # of the transform
    measured: Rows | None = field(default=None, kw_only=True)  # if these are sites, the rows they stand for

    def subset(self, at: np.ndarray) -> Rows:
        """Subjects keep their codes, so some may have no rows."""
        censored = None if self.censored is None else self.censored[at]
        return Rows(**vars(self.take(at)), value=self.value[at], censored=censored)


class Sites(NamedTuple):
    """For each row, the normal measurement that stands in for it."""

    value: np.ndarray
    precision: np.ndarray


@dataclass(frozen=True)
class RowIndex:
    """Finds each subject's rows."""

    order: np.ndarray | None  # None when the rows are already grouped
    starts: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, subject: np.ndarray, n_subjects: int) -> RowIndex:
        sizes = np.bincount(subject, minlength=n_subjects)
        grouped = bool(np.all(subject[1:] >= subject[:-1]))
        return cls(None if grouped else np.argsort(subject, kind="stable"), sizes.cumsum() - sizes, sizes)

    def rows_of(self, subjects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row numbers of these subjects, and for each row its owner's position in `subjects`."""
        sizes = self.sizes[subjects]
        owners = np.repeat(np.arange(len(subjects)), sizes)
        rows = (self.starts[subjects] - (sizes.cumsum() - sizes))[owners] + np.arange(len(owners))
        return rows if self.order is None else self.order[rows], owners

    def positions(self, subjects: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
        """(len(subjects), length) row numbers, and which are real; padding repeats a subject's last row."""
        sizes, offsets = self.sizes[subjects, None], np.arange(length)
        positions = self.starts[subjects, None] + np.minimum(offsets, sizes - 1)
        return positions if self.order is None else self.order[positions], offsets < sizes

    def similar_lengths(self, subjects: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
        """Split subjects into groups of bounded size. Padding adds at most half the rows, or only a few."""
        sizes = self.sizes[subjects]
        classes = np.ceil(2 * np.log2(sizes)).astype(np.uint8)
        present = np.flatnonzero(np.bincount(classes))
        for size_class, longer in pairwise(present):
            shorter = classes == size_class
            if np.sum(sizes[classes == longer].max() - sizes[shorter]) <= CHEAP_PADDING:
                classes[shorter] = longer
        for size_class in np.flatnonzero(np.bincount(classes)):
            members = subjects[classes == size_class]
            length = int(self.sizes[members].max())
            step = max(1, ROWS_PER_BATCH // length)
            for start in range(0, len(members), step):
                yield members[start : start + step], length


def rows_of(
    data: Observations, encoding: Encoding | None, response: Response, spread: Spread | None = None
) -> Rows:
    covariates = encode_covariates(encoding, covariate_frame(data))
    value, log_jacobian = data.value, 0.0
    if response.transform is not None:
        log_jacobian = response.log_jacobian(value if data.censored is None else value[data.censored == 0])
        value = response.link.forward(value)
    return Rows(
        data.subject, data.time, data.weights, covariates, data.n_subjects, value,
        size=response.sizes(data.size, data.n_obs), censored=data.censored, log_jacobian=log_jacobian,
        owners=data.owners, group=None if spread is None else group_codes(data, spread),
    )  # fmt: skip


def group_codes(data: Observations, spread: Spread) -> np.ndarray:
    """Each row's group, which is that of its independent subject."""
    return spread.one_for_each(
        spread.codes(covariate_frame(data)), data.outer[0][data.subject], data.outer[1]
    )


def covariate_frame(data: Observations) -> pd.DataFrame | None:
    """The covariates, indexed by the input's row positions so that errors name the right row."""
    if data.covariates is None or data.kept is None:
        return data.covariates
    return data.covariates.set_axis(data.kept)
