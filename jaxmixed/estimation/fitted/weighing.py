"""Leave-one-out residuals, and the rows' trust and the subjects' scales that follow from them.

An ordinary residual hides a typo, since the subject's curve bends toward it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jaxmixed.estimation.fitted.conditioning import Conditioner
from jaxmixed.model.robustness import SOUND_DF, Robustness, error_probability
from jaxmixed.model.rows import Rows
from jaxmixed.runtime.lazy import lazy

NEIGHBOURS = 3  # on each side, that a wrong row makes look wrong too
# At first no subject may be large, or two wrong rows would hide each other by making theirs seem so.
SUSPICIOUS_ROUNDS, SUSPICIOUS_DF = 2, 1000.0
MAX_ROUNDS = 10
ROWS_AT_ONCE = 1 << 19  # each has some twenty numbers
SETTLED, GROSS = 0.02, 4.0  # changes in the logarithm of a row's trust


@dataclass(frozen=True, eq=False)
class LeftOut:
    """Each row against its prediction from all the others, for rows in order of subject and time.

    Variances are those of a subject of scale 1.
    """

    subject: np.ndarray
    residual: np.ndarray
    curve_var: np.ndarray  # of the prediction
    noise_var: np.ndarray  # of the row if it were fully trusted
    trust: np.ndarray
    distance: np.ndarray  # of the row's subject from the mean: squared, Mahalanobis
    sizes: np.ndarray  # of the row's subject

    @lazy
    def surprise(self) -> np.ndarray:
        """The row's own part of its subject's distance."""
        return self.residual**2 / (self.curve_var + self.noise_var / self.trust)

    @lazy
    def leads(self) -> np.ndarray:
        """The row is more surprising than its neighbours, and at least half as much as any of its subject."""
        worst = np.zeros(self.subject.max(initial=0) + 1)
        np.maximum.at(worst, self.subject, self.surprise)
        return self.stands_out & (self.surprise >= worst[self.subject] / 2)

    @lazy
    def stands_out(self) -> np.ndarray:
        found, surprise = np.ones(len(self.subject), dtype=bool), self.surprise
        for lag in range(1, NEIGHBOURS + 1):
            apart = self.subject[lag:] != self.subject[:-lag]
            found[lag:] &= apart | (surprise[lag:] > surprise[:-lag])
            found[:-lag] &= apart | (surprise[:-lag] >= surprise[lag:])
        return found

    def z(self, robustness: Robustness | None) -> np.ndarray:
        """Standardized by the scale that the subject's other rows give it."""
        scale: np.ndarray | float = 1.0
        if robustness is not None:
            scale = robustness.scales(np.maximum(self.distance - self.surprise, 0), self.sizes - 1)
        return self.residual / np.sqrt(scale * (self.curve_var + self.noise_var))

    def next_trust(self, robustness: Robustness | None) -> np.ndarray:
        """A certain error gets so much noise that its residual is one standard deviation."""
        z = self.z(robustness)
        df = SUSPICIOUS_DF if robustness is None else min(SOUND_DF, robustness.df)
        excess = error_probability(z, df) * (z**2 - 1)
        trust = self.noise_var / (self.noise_var + (self.curve_var + self.noise_var) * np.maximum(excess, 0))
        trust = np.maximum(trust, 1e-30) ** (1 if robustness is None else robustness.power)
        return np.where(self.leads | (self.trust < 1), trust, 1.0)


def in_time_order(rows: Rows) -> np.ndarray:
    """The values break ties, so that the order of the input never shows."""
    if _rise(rows.subject, rows.time):
        return np.arange(len(rows.time))
    # One key sorts several times faster than three, and is enough unless times tie or nearly tie.
    order = np.argsort(2.0 * rows.subject + (rows.time - rows.time.min()) / (np.ptp(rows.time) or 1.0))
    if _rise(rows.subject[order], rows.time[order]):
        return order
    return np.lexsort((rows.value, rows.time, rows.subject))


def _rise(subject: np.ndarray, time: np.ndarray) -> bool:
    return bool(np.all((subject[1:] > subject[:-1]) | (subject[1:] == subject[:-1]) & (time[1:] > time[:-1])))


def whole_subjects(rows: Rows, order: np.ndarray) -> list[np.ndarray]:
    """Positions in time order, in pieces of bounded size that keep each subject together."""
    subject = rows.owner[order]
    cuts = np.unique(np.searchsorted(subject, subject[ROWS_AT_ONCE::ROWS_AT_ONCE]))
    return np.split(order, cuts[cuts > 0])


def left_out(conditioner: Conditioner, rows: Rows) -> LeftOut:
    """For rows in time order. The mean stays as it is, but its uncertainty counts."""
    noise = conditioner.model.noise
    residual, leverage, mean_var, distance = conditioner.residuals(rows)
    own_var = conditioner.noise_variance(rows) * np.ones(len(residual))
    free = np.maximum(1 - leverage, 1e-12)
    trust = np.ones(len(residual)) if rows.trust is None else rows.trust
    return LeftOut(
        rows.subject,
        residual / free,
        own_var * leverage / free + mean_var / free**2,
        own_var * trust,
        trust,
        distance[rows.subject],
        noise.sizes(rows)[rows.subject],
    )


def weighed(conditioner: Conditioner, rows: Rows) -> Rows:
    """The rows with their trust and their subjects' scales, under a model that has them."""
    if (robustness := conditioner.model.robustness) is None:
        return rows
    trust, scales = np.ones(len(rows.time)), np.ones(rows.n_subjects)
    for piece in whole_subjects(rows, in_time_order(rows)):
        _settle(conditioner, robustness, rows, piece, trust, scales)
    return replace(rows, trust=trust, scales=scales)


def _settle(
    conditioner: Conditioner,
    robustness: Robustness,
    rows: Rows,
    unsettled: np.ndarray,
    trust: np.ndarray,
    scales: np.ndarray,
) -> None:
    """Fills in `trust` and `scales` for these rows. Only subjects whose trust changes are seen again."""
    doubted = unsettled
    for number in range(MAX_ROUNDS):
        if number == SUSPICIOUS_ROUNDS:
            unsettled = doubted
        if not len(unsettled):
            continue
        left = left_out(conditioner, replace(rows.subset(unsettled), trust=trust[unsettled]))
        scales[left.subject] = robustness.scales(left.distance, left.sizes)
        renewed = left.next_trust(None if number < SUSPICIOUS_ROUNDS else robustness)
        changing = _of_changed_subjects(rows, left, renewed)
        if number == 0:
            doubted = unsettled[changing | _of_changed_subjects(rows, left, left.next_trust(robustness))]
        unsettled = unsettled[changing]
        if number < MAX_ROUNDS - 1:  # the scales must be those of the last trust
            trust[unsettled] = renewed[changing]


def _of_changed_subjects(rows: Rows, left: LeftOut, renewed: np.ndarray) -> np.ndarray:
    change = np.abs(np.log(renewed / left.trust))
    changed = np.unique(left.subject[change > SETTLED])
    if (owners := rows.owners) is None:
        return np.isin(left.subject, changed)
    # A row is judged fairly given any of its subject's curves, so two siblings will do. A gross error has
    # moved them all.
    beside = np.clip(changed[:, None] + [-1, 0, 1], 0, len(owners) - 1)
    again = np.isin(owners, owners[left.subject[change > GROSS]])
    again[beside[owners[beside] == owners[changed, None]]] = True
    return again[left.subject]


def rescaled(conditioner: Conditioner, rows: Rows) -> Rows:
    """The same for rows whose trust is settled."""
    if (robustness := conditioner.model.robustness) is None:
        return rows
    distance = conditioner.residuals(rows).distance
    return replace(rows, scales=robustness.scales(distance, conditioner.model.noise.sizes(rows)))
