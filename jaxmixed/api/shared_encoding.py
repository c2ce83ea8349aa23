"""One encoding of the covariates for all processes: the one that their rows together would give."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.data.formula.encoding import Encoding
from jaxmixed.data.formula.frozen import MAX_COLUMNS
from jaxmixed.data.formula.parse import parse
from jaxmixed.data.formula.values import as_numbers
from jaxmixed.data.json_values import frame_from_json, frame_to_json, labels_from_json, labels_to_json
from jaxmixed.errors import DataError
from jaxmixed.runtime.cluster import Cluster

# These transforms learn from a column's whole distribution, which every process must then hold.
_LEARNING = re.compile(r"\b(center|scale|poly|bs)\s*\(")
MAX_POOLED_ROWS = 20_000_000
# A column with more distinct values cannot be a factor, so the rest of them are not needed.
MOST_LEVELS = max(MAX_COLUMNS.values()) + 2


def learn_together(
    cluster: Cluster, covariates: Any, varying: Any, own: pd.DataFrame, given: pd.DataFrame
) -> Encoding:
    """The common encoding. `own` has the usable rows' covariates, and `given` also the unused categories."""
    formulas = parse(covariates, list(own), "covariates"), parse(varying, list(own), "varying")
    whole = any(_LEARNING.search(factor.label) for f in formulas for term in f.terms for factor in term)
    n_obs = int(cluster.sum(len(own)))
    if whole and n_obs > MAX_POOLED_ROWS:
        raise DataError(
            "center, scale, poly and bs cannot be agreed between processes for more than "
            f"{MAX_POOLED_ROWS:,} rows. Write the numbers out, as in I((age - 50) / 10), or compute the "
            "columns first."
        )
    positions, counts = _distinct_rows(own) if whole else _one_row_for_each_value(own)
    message = {
        "frame": frame_to_json(own.iloc[positions]),
        "rows": own.index[positions].tolist(),
        "counts": counts.tolist(),
        "orders": [_category_order(given[name]) if name in given else None for name in own],
    }
    received = zip(cluster.processes, cluster.gather_json("covariates", message), strict=True)
    learned = Encoding.learn(covariates, varying, _pooled({p: m for p, m in received if m["rows"]}))
    saved = learned.to_dict()
    totals = cluster.sum(np.array([as_numbers(own[name]).sum() for name in saved["means"]]))
    means = dict(zip(saved["means"], (totals / n_obs).tolist(), strict=True))
    return replace(Encoding.from_dict(saved | {"means": means}), notes=learned.notes)


def _distinct_rows(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    hashes = pd.util.hash_pandas_object(frame, index=False).to_numpy()
    return np.unique(hashes, return_index=True, return_counts=True)[1:]


def _one_row_for_each_value(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    firsts = [np.flatnonzero(~frame[name].duplicated())[:MOST_LEVELS] for name in frame]
    positions = np.unique(np.concatenate(firsts))
    return positions, np.ones_like(positions)


def _category_order(column: pd.Series) -> dict[str, Any] | None:
    return labels_to_json(column.cat.categories) if isinstance(column.dtype, pd.CategoricalDtype) else None


def _pooled(messages: dict[int, dict[str, Any]]) -> pd.DataFrame:
    parts = [
        frame_from_json(message["frame"]).set_axis([f"{row} of process {process}" for row in message["rows"]])
        for process, message in messages.items()
    ]
    for position in range(parts[0].shape[1]):
        orders = [message["orders"][position] for message in messages.values()]
        if any(order is not None for order in orders):
            categories = _common_order(parts[0].columns[position], orders)
            for part in parts:
                part.isetitem(position, pd.Categorical(part.iloc[:, position].tolist(), categories))
    pooled = pd.concat([part.set_axis(parts[0].columns, axis=1) for part in parts])
    counts = np.concatenate([message["counts"] for message in messages.values()])
    return pooled.iloc[np.repeat(np.arange(len(pooled)), counts)]


def _common_order(name: str, stored: list[dict[str, Any] | None]) -> pd.Index:
    """The first category is the reference level, so an order must not be guessed."""
    orders = [labels_from_json(order) for order in stored if order is not None]
    if len(orders) == len(stored):
        longest = max(orders, key=len)
        if all(longest[longest.isin(order)].equals(order) for order in orders):
            return longest
        union = longest.append(orders).unique()
        if all(order.is_monotonic_increasing for order in orders) and "mixed" not in union.inferred_type:
            return union.sort_values()
    raise DataError(
        f"Column {name!r} does not have the same categories, in the same order, in all processes. Give it "
        "one pd.CategoricalDtype everywhere, or make it plain text."
    )
