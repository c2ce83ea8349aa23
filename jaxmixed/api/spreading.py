"""The option `spread_by`: which subjects have covariances and a noise variance of their own."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmixed.data.formula.values import Level, level_codes, observed_levels
from jaxmixed.data.observations import Observations
from jaxmixed.data.readers.frames import resolve_column
from jaxmixed.data.readers.source import count
from jaxmixed.errors import DataError
from jaxmixed.model.rows import covariate_frame, group_codes
from jaxmixed.model.spread import Spread
from jaxmixed.runtime.cluster import Cluster

if TYPE_CHECKING:
    from jaxmixed.selection.study import Study

MOST_GROUPS = 50
# A group's own mean takes up one subject, and a covariance from a single difference is none.
FEWEST_SUBJECTS = 3
# Each group costs a pass of its own, so "auto" leaves out the columns that would make more than this.
MOST_AUTOMATIC_GROUPS = 24

_REASONS = {
    "method": "EM and optax are written for one covariance. Use method='auto'.",
    "optimizer": "optax is written for one covariance. Use method='auto'.",
    "penalty": "A function of core.Params sees only one covariance.",
    "random_cov": "Known variances are the same for all subjects.",
}


def refuse_with_groups(spread_by: Any, **others: bool) -> None:
    """Raises for the first of the `others` that is in use, if the groups' variances are parameters."""
    if spread_by is not None and (name := next((name for name, used in others.items() if used), None)):
        raise DataError(f"spread_by cannot be combined with {name}=. {_REASONS[name]}")


def spread_column(spread_by: Any, table: pd.DataFrame | None) -> Any:
    """The column's name as the table spells it, or None."""
    if spread_by is None:
        return None
    if isinstance(spread_by, bool) or pd.api.types.is_list_like(spread_by):
        raise DataError(
            "spread_by must be the name of one column, such as 'arm'. For the combinations of several, "
            "make a column that joins them."
        )
    if table is None:
        raise DataError(
            "spread_by names a column, and arrays have none. Make a table with from_wide or from_lists, and "
            "add the groups to it."
        )
    if spread_by == "auto" and "auto" not in table.columns:
        raise DataError("spread_by='auto' belongs to smooth. Here name the column of the groups.")
    return resolve_column(table, spread_by)


def named_spread(data: Observations, column: Any, cluster: Cluster) -> Spread:
    """The groups in one column."""
    if (levels := _levels(data, column, cluster, MOST_GROUPS)) is None:
        raise DataError(
            f"spread_by={column!r} has more than {MOST_GROUPS} distinct values, and each would get its own "
            "covariance. Name a column of groups, or cut this one into a few."
        )
    if len(levels) < 2:
        raise DataError(f"spread_by={column!r} has only the group {levels[0]!r}. Leave spread_by out.")
    return _counted(data, {column: levels}, cluster, named=True)


def refuse_small_groups(spread: Spread | None) -> None:
    if spread is not None and (fewest := int(spread.counts.min())) < FEWEST_SUBJECTS:
        raise DataError(
            f"The group {spread.names[int(spread.counts.argmin())]} has {count(fewest, 'subject')}, "
            f"and spread_by needs at least {FEWEST_SUBJECTS} in each to estimate a covariance. Merge it with "
            "another group, or use smooth, which lets small groups borrow from the others."
        )


def automatic_spread(study: Study) -> Spread | None:
    """The groups in the formulas: factors and columns of two values, if no subject changes them.

    The columns of curves come first, and then those with fewer levels.
    """
    data, encoding, cluster, found = study.data, study.encoding, study.cluster, {}
    if encoding is None or data.covariates is None:
        return None
    owner = data.outer[0][data.subject]
    for column in encoding.columns:
        levels = encoding.levels.get(column) or _levels(data, column, cluster, 2)
        if levels is None or not 2 <= len(levels) <= MOST_AUTOMATIC_GROUPS:
            continue
        codes, of_owner = level_codes(data.covariates[column], levels), np.zeros(len(data.outer[1]), np.intp)
        of_owner[owner] = codes
        if not cluster.sum(np.sum(of_owner[owner] != codes)):
            found[column] = levels
    varying, chosen, size = set().union(*encoding.varying_sources.values()), {}, 1
    for column in sorted(found, key=lambda column: (column not in varying, len(found[column]))):
        if size * len(found[column]) <= MOST_AUTOMATIC_GROUPS:
            chosen[column], size = found[column], size * len(found[column])
    return _counted(data, chosen, cluster, named=False) if chosen else None


def _levels(data: Observations, column: Any, cluster: Cluster, most: int) -> tuple[Level, ...] | None:
    """A column's levels in all processes; None if there are more than `most`."""
    frame = covariate_frame(data)
    assert frame is not None
    many = frame[column].head(50 * most).nunique() > most or frame[column].nunique() > most
    shares = cluster.gather_json("spread", None if many else list(observed_levels(frame[column])))
    if None in shares:
        return None
    levels = shares[0]
    if any(share != levels for share in shares):
        levels = observed_levels(pd.Series([level for share in shares for level in share], dtype=object))
    return tuple(levels) if len(levels) <= most else None


def _counted(
    data: Observations, levels: dict[Any, tuple[Level, ...]], cluster: Cluster, named: bool
) -> Spread:
    size = int(np.prod([len(own) for own in levels.values()]))
    uncounted = Spread(tuple(levels), tuple(levels.values()), np.zeros(size, int), named=named)
    of_owner = np.zeros(len(data.outer[1]), np.intp)
    of_owner[data.outer[0][data.subject]] = group_codes(data, uncounted)
    return replace(uncounted, counts=cluster.sum(np.bincount(of_owner, minlength=size)))
