"""Subject labels: coding them, and matching new ones to those of a fit."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from jaxmixed.data.readers.convert import EXACT_INTEGERS
from jaxmixed.errors import DataError


def code_labels(column: pd.Series, name: str) -> tuple[np.ndarray, pd.Index]:
    """Each row's position among the sorted distinct labels; -1 for a missing or blank label."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, labels = drop_unused(column.cat.codes.to_numpy().astype(np.intp), column.cat.categories)
    elif isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu" and len(column):
        return _code_integers(column.to_numpy())
    else:
        codes, labels = _code_any(column, name)
    if labels.dtype.kind == "f" and len(labels):
        largest = np.abs(labels.to_numpy()).max()
        if largest > 2.0 ** (np.finfo(largest.dtype).nmant + 1):
            raise DataError(
                f"Column {name!r} has labels such as {largest} in floating point, which cannot keep all "
                "their digits, so subjects may have merged. Load the column as text or integers."
            )
    elif labels.dtype.kind in "OU" and (blank := _blank(labels)).any():
        codes, labels = drop_unused(np.where(np.append(blank, True)[codes], -1, codes), labels)
    return codes, labels.rename(None)


def combine_labels(parts: Sequence[tuple[np.ndarray, pd.Index]]) -> tuple[np.ndarray, pd.Index]:
    """The codes and labels of several columns as those of one, whose labels are tuples."""
    if len(parts) == 1:
        return parts[0]
    complete = np.flatnonzero(np.logical_and.reduce([codes >= 0 for codes, _ in parts]))
    joint = first = np.zeros(len(complete), dtype=np.intp)
    for codes, labels in parts:  # numbered again at each step, so that the product cannot overflow
        _, first, joint = np.unique(
            joint * len(labels) + codes[complete], return_index=True, return_inverse=True
        )
    combined = np.full(len(parts[0][0]), -1, dtype=np.intp)
    combined[complete] = joint
    tuples = zip(*(labels[codes[complete[first]]].tolist() for codes, labels in parts), strict=True)
    return combined, pd.Index(list(tuples), dtype=object, tupleize_cols=False)


def position_of(label: Any, known: Iterable[Any]) -> int:
    """The position of one label in `known`, or -1, by the rules of `match_labels`."""
    return int(match_labels(pd.Index(known, dtype=object), pd.Index([label], dtype=object))[0])


def outer_labels(labels: pd.Index) -> tuple[np.ndarray, pd.Index]:
    """The subject of each of these inner curves, numbered as they come, and the subjects' labels."""
    codes: dict[Any, int] = {}
    owners = [codes.setdefault(label[:-1] if len(label) > 2 else label[0], len(codes)) for label in labels]
    return np.array(owners, dtype=np.intp), pd.Index(list(codes), tupleize_cols=False)


def drop_unused(codes: np.ndarray, labels: pd.Index) -> tuple[np.ndarray, pd.Index]:
    used = np.zeros(len(labels) + 1, dtype=bool)  # the last entry takes the -1s
    used[codes] = True
    if used[:-1].all():
        return codes, labels
    renumbered = np.cumsum(used) - 1
    renumbered[-1] = -1
    return renumbered[codes], labels[used[:-1]]


def match_labels(known: pd.Index, wanted: pd.Index) -> np.ndarray:
    """The position in `known` of each wanted label, or -1. 1, 1.0 and "1" match; "007" and 7 do not."""
    if known.dtype == wanted.dtype and known.dtype != object:
        return known.get_indexer(wanted)
    # Python compares integers with floats exactly; pandas would round both to float64.
    exact = {label: i for i, label in enumerate(known.tolist())}
    labels = wanted.tolist()
    positions = np.array([exact.get(label, -1) for label in labels], dtype=np.intp)
    if (positions >= 0).all():
        return positions
    spelled: dict[str, int] = {}
    for label, i in exact.items():
        for text in _spellings(label):
            spelled[text] = -1 if text in spelled else i
    for row in np.flatnonzero(positions < 0):
        found = {spelled[text] for text in _spellings(labels[row]) if text in spelled}
        if len(found) == 1:
            positions[row] = found.pop()
    return positions


def _spellings(label: Any) -> set[str]:
    """How a file would write this label."""
    if isinstance(label, tuple):
        return {repr(parts) for parts in product(*map(_spellings, label))}
    if isinstance(label, float | np.floating):
        if not abs(float(label)) <= EXACT_INTEGERS:
            return set()
        return {str(label), str(int(label))} if label == int(label) else {str(label)}
    if isinstance(label, int | np.integer) and abs(int(label)) <= EXACT_INTEGERS:
        return {str(label), f"{label}.0"}
    if isinstance(label, dt.datetime):
        return {str(label).removesuffix(" 00:00:00")}
    return {str(label)} if isinstance(label, str | int | np.integer | UUID | dt.date) else set()


def _code_integers(values: np.ndarray) -> tuple[np.ndarray, pd.Index]:
    if (values[1:] >= values[:-1]).all():
        starts = np.append(0, np.flatnonzero(values[1:] != values[:-1]) + 1)
        lengths = np.diff(starts, append=len(values))
        return np.repeat(np.arange(len(starts)), lengths), pd.Index(values[starts])
    low, high = int(values.min()), int(values.max())
    if values.dtype == np.int64 and high - low < 2 * len(values):  # a look-up table beats hashing
        return drop_unused(values - low, pd.Index(np.arange(high - low + 1) + low))
    codes, labels = pd.factorize(values, sort=True)
    return codes, pd.Index(labels)


def _code_any(column: pd.Series, name: str) -> tuple[np.ndarray, pd.Index]:
    try:
        codes, labels = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise DataError(f"Column {name!r} holds lists or the like. Use text or numbers as labels.") from None
    if labels.hasnans:  # Arrow tells NaN from null
        codes, labels = drop_unused(np.where(np.append(labels.isna(), True)[codes], -1, codes), labels)
    if labels.dtype.kind in "iufb":
        labels = pd.Index(labels.to_numpy(dtype=getattr(labels.dtype, "numpy_dtype", None)))
    try:
        order = labels.argsort()
    except (TypeError, NotImplementedError):
        keys = [(type(label).__name__, str(label)) for label in labels]
        order = np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=np.intp)
    rank = np.full(len(labels) + 1, -1, dtype=np.intp)
    rank[order] = np.arange(len(labels))
    return rank[codes], labels[order]


def _blank(labels: pd.Index) -> np.ndarray:
    if isinstance(labels.dtype, pd.StringDtype):
        return np.asarray(labels.str.strip() == "", dtype=bool)
    return np.array([isinstance(label, str) and not label.strip() for label in labels], dtype=bool)
