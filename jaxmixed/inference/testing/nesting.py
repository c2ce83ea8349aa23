"""Whether two fits saw the same data, and whether one's model is a special case of the other's."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxmixed.core.linalg import log_volume, triangular_factor
from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.predictive import distribution, is_discrete
from jaxmixed.model.families import Family, is_built_in
from jaxmixed.model.families.family import start_values
from jaxmixed.model.families.poisson import Poisson
from jaxmixed.model.noise import CONSTANT_NOISE
from jaxmixed.model.rows import ROWS_PER_BATCH

# The share of a column's length that rounding may leave outside a span that contains it.
OUTSIDE = 1e-8


@dataclass(frozen=True, eq=False)
class Entry:
    """A fit, with the positions of its rows in an order that all compared fits share."""

    name: str
    fit: Fitted
    order: np.ndarray

    @cached_property
    def penalized(self) -> bool:
        return self.fit.model.penalized or self.fit.model.noise != CONSTANT_NOISE

    def design(self, part: str, at: slice) -> np.ndarray:
        """Rows of the "mean", "random" or "within" design."""
        rows, model, chosen = self.fit.rows, self.fit.model, self.order[at]
        if part != "mean":
            return getattr(model, part)(rows.time[chosen])
        return model.mean(rows.time[chosen], None if rows.covariates is None else rows.covariates[chosen])


class Relation(NamedTuple):
    obstacle: str = ""  # why there is no test
    on_boundary: bool = False


def aligned(names: list[str], fits: tuple[Fitted, ...]) -> list[Entry]:
    """The fits' entries. All must have the same subjects, values and weights, in whatever order."""
    observations = [fit.subject_data("compare") for fit in fits]
    first = observations[0]
    if any(
        data.n_subjects < fit.description.n_subjects for fit, data in zip(fits, observations, strict=True)
    ):
        raise DataError("compare needs all subjects in one process. Compare the fits' aic or bic directly.")
    subjects = {data: data.outer[0][data.subject] for data in observations}
    same_order = all(
        np.array_equal(data.value, first.value) and np.array_equal(subjects[data], subjects[first])
        for data in observations
    )
    orders = [
        np.arange(data.n_obs) if same_order else np.lexsort((data.value, data.time, subjects[data]))
        for data in observations
    ]
    for name, data, order in zip(names[1:], observations[1:], orders[1:], strict=True):
        start = f"{names[0]!r} and {name!r} cannot be compared: they were fitted to different"
        if data.n_obs != first.n_obs:
            raise DataError(
                f"{start} data ({first.n_obs:,} and {data.n_obs:,} rows). A row with a missing covariate is "
                "dropped only from models that use it, so drop such rows before fitting."
            )
        for role, pair in (
            ("subject", (subjects[data], subjects[first])),
            ("value", (data.value, first.value)),
        ):
            if not np.array_equal(pair[0][order], pair[1][orders[0]]):
                raise DataError(f"{start} data (their {role}s differ). Fit all models to one table.")
        ours = 1.0 if first.weights is None else first.weights[orders[0]]
        if not np.allclose(1.0 if data.weights is None else data.weights[order], ours, rtol=1e-12, atol=0):
            raise DataError(f"{start} weights. Give all models the same weights.")
        sides = [0 if d.censored is None else d.censored[at] for d, at in ((first, orders[0]), (data, order))]
        if np.any(sides[0] != sides[1]):
            raise DataError(f"{start} data (their censoring differs). Give all models the same censored=.")
    for name, fit in zip(names[1:], fits[1:], strict=True):
        if len({_is_continuous(each) for each in (fits[0], fit)} - {None}) > 1:
            raise DataError(
                f"{names[0]!r} and {name!r} cannot be compared: one gives probabilities of counts and the "
                "other a density. Compare their predictions of held-out rows."
            )
    return [Entry(*parts) for parts in zip(names, fits, orders, strict=True)]


def _is_continuous(fit: Fitted) -> bool | None:
    """Whether the likelihood is a density; None for a user's family, which may be either."""
    family = fit.model.response.family
    if family is None:
        return True
    return (
        not is_discrete(distribution(fit, np.zeros(1), np.ones(1), "compare"))
        if is_built_in(family)
        else None
    )


def _adds_parameters(inner: Family | None, outer: Family | None) -> bool:
    """Whether `outer` is a family of counts that becomes `inner` when some of its parameters are zero."""
    counts = all(isinstance(family, Poisson) and is_built_in(family) for family in (inner, outer))
    return counts and set(start_values(inner)) < set(start_values(outer))


def _splits_groups(small: Entry, large: Entry) -> bool:
    """Whether each group of `large` that has its own spread lies within one of `small`."""
    codes = [each.fit.rows.owner_groups[each.fit.rows.owner[each.order]] for each in (small, large)]
    return np.unique(codes, axis=1).shape[1] == len(np.unique(codes[1]))


def _designs(first: Entry, second: Entry, part: str) -> list[np.ndarray]:
    """Both designs, rotated together to a few rows."""
    width = first.design(part, slice(1)).shape[1]
    triangle = np.zeros((0, width + second.design(part, slice(1)).shape[1]))
    for start in range(0, len(first.order), ROWS_PER_BATCH):
        at = slice(start, start + ROWS_PER_BATCH)
        both = np.hstack([first.design(part, at), second.design(part, at)])
        triangle = triangular_factor(np.vstack([triangle, both]))
    return np.split(triangle, [width], axis=1)


def _within(inner: np.ndarray, outer: np.ndarray) -> bool:
    basis = np.linalg.qr(outer)[0]
    outside = np.linalg.norm(inner - basis @ (basis.T @ inner), axis=0)
    return bool(np.all(outside <= OUTSIDE * np.linalg.norm(inner, axis=0)))


def same_mean_model(first: Entry, second: Entry) -> bool:
    """Whether REML's likelihoods are comparable. They change even with the units of a covariate."""
    one, other = _designs(first, second, "mean")
    ours, theirs = first.fit.model.mean_penalty, second.fit.model.mean_penalty
    if one.shape != other.shape or (ours is None) != (theirs is None):
        return False
    if ours is not None and theirs is not None:
        same_columns = np.abs(one - other).max() <= OUTSIDE * np.abs(one).max()
        return bool(same_columns) and np.array_equal(ours.root, theirs.root)
    return _within(one, other) and abs(log_volume(one) - log_volume(other)) < 1e-6


def relation(small: Entry, large: Entry) -> Relation:
    """Whether a likelihood-ratio test of `small` against `large` is valid."""
    inner, outer = small.fit.model, large.fit.model
    if small.penalized or large.penalized:
        return Relation("a penalized fit does not maximize the likelihood")
    families = [getattr(model.response.family, "name", None) for model in (inner, outer)]
    widened = _adds_parameters(inner.response.family, outer.response.family)
    sizes = [1.0 if each.fit.rows.size is None else each.fit.rows.size[each.order] for each in (small, large)]
    if inner.response.link != outer.response.link or not (families[0] == families[1] or widened):
        return Relation("not nested, as the transforms or the families differ")
    if np.any(sizes[0] != sizes[1]):
        return Relation("not nested, as the trials or the exposures differ")
    if not (small.fit.convergence.converged and large.fit.convergence.converged):
        return Relation("a fit has not converged")
    for part, remark in (("mean", "mean model"), ("random", "random basis")):
        if not _within(*_designs(small, large, part)):
            return Relation(f"not nested, as the {remark} of {small.name!r} is not within this one")
    if inner.within is not None and not (
        outer.within is not None
        and np.array_equal(small.fit.rows.subject[small.order], large.fit.rows.subject[large.order])
        and _within(*_designs(small, large, "within"))
    ):
        return Relation(f"not nested, as the inner curves of {small.name!r} are not within this one's")
    if inner.spread is not None and not (outer.spread is not None and _splits_groups(small, large)):
        return Relation(f"not nested, as the groups of spread_by in {small.name!r} are not among this one's")
    if inner.known_variances or outer.known_variances:
        same = (
            inner.known_variances == outer.known_variances
            and inner.bases == outer.bases
            and all(map(np.array_equal, small.fit.estimates.covariances, large.fit.estimates.covariances))
            and small.fit.estimates.noise_var == large.fit.estimates.noise_var
        )
        if not same:
            return Relation("known variances must be the same in both fits")
    if inner.rank > outer.rank:
        return Relation(f"not nested, as {small.name!r} allows Γ a higher rank")
    if small.fit.criteria.n_params == large.fit.criteria.n_params:
        return Relation(f"the same model as {small.name!r}")
    if large.fit.criteria.loglik < small.fit.criteria.loglik - (0.2 if inner.response.approximate else 1e-4):
        return Relation(f"this fit is a local maximum below {small.name!r}")
    ours, theirs = ([model.rank, *(basis.size for basis in model.bases)] for model in (inner, outer))
    return Relation(on_boundary=widened or ours != theirs)
