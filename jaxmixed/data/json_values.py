"""Labels and covariate columns as plain JSON and back, with nothing lost and nothing executed."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Callable
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from jaxmixed.data.readers.source import show
from jaxmixed.errors import DataError

_DAMAGE = (TypeError, ValueError, KeyError, AttributeError, ArithmeticError, RecursionError)
_NUMBERS = [f"{kind}{bits}" for kind in ("int", "uint", "Int", "UInt") for bits in (8, 16, 32, 64)]
_NUMBERS += ["float32", "float64", "Float32", "Float64", "bool", "boolean"]
_READERS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "tuple": lambda items: tuple(_from_json(item) for item in items),
    "uuid": UUID,
    "decimal": Decimal,
    "bytes": bytes.fromhex,
    "date": dt.date.fromisoformat,
    "time": dt.time.fromisoformat,
    "datetime": lambda pair: pd.Timestamp(pair[0]).tz_convert(pair[1]) if pair[1] else pd.Timestamp(pair[0]),
    "duration": lambda pair: pd.Timedelta(np.timedelta64(*pair)),
    "period": lambda pair: pd.Period(pair[0], freq=pair[1]),
    "interval": lambda parts: pd.Interval(*(_from_json(part) for part in parts)),
}


def labels_to_json(index: pd.Index) -> dict[str, Any]:
    dtype = index.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        stored = {"dtype": "category", "categories": labels_to_json(dtype.categories)}
        return stored | {"ordered": bool(dtype.ordered), "values": index.codes.tolist()}
    if str(dtype) in (*_NUMBERS, "object"):
        name = str(dtype)
    else:
        name = "text" if isinstance(dtype, pd.StringDtype) else "inferred"
    return {"dtype": name, "values": [_to_json(label) for label in index.tolist()]}


def labels_from_json(stored: dict[str, Any]) -> pd.Index:
    try:
        name = stored["dtype"]
        if name == "category":
            categories = labels_from_json(stored["categories"])
            return pd.Index(pd.Categorical.from_codes(stored["values"], categories, stored["ordered"]))
        if name not in (*_NUMBERS, "object", "text", "inferred") or not isinstance(stored["values"], list):
            raise ValueError(f"unknown type {show(name)}")
        values = [_from_json(item) for item in stored["values"]]
        return pd.Index(values, dtype=None if name in ("text", "inferred") else name, tupleize_cols=False)
    except _DAMAGE as error:
        raise DataError(f"The stored labels are damaged ({error}). Fit and save the model again.") from None


def frame_to_json(frame: pd.DataFrame) -> dict[str, Any]:
    """The columns, without the index."""
    columns = [[_to_json(name), labels_to_json(pd.Index(column))] for name, column in frame.items()]
    return {"n_rows": len(frame), "columns": columns}


def frame_from_json(stored: dict[str, Any]) -> pd.DataFrame:
    try:
        columns = {
            _from_json(name): pd.Series(labels_from_json(column)) for name, column in stored["columns"]
        }
        if any(len(column) != stored["n_rows"] for column in columns.values()):
            raise ValueError("columns differ in length")
        return pd.DataFrame(columns, index=pd.RangeIndex(stored["n_rows"]))
    except _DAMAGE as error:
        raise DataError(f"The stored table is damaged ({error}). Fit and save the model again.") from None


def _to_json(value: Any) -> Any:
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, dt.datetime | np.datetime64):
        stamp = pd.Timestamp(value)
        return {"datetime": [stamp.isoformat(), getattr(stamp.tz, "key", getattr(stamp.tz, "zone", None))]}
    if isinstance(value, dt.timedelta | np.timedelta64):
        span = pd.Timedelta(value)
        return {"duration": [int(span.to_timedelta64().astype(np.int64)), span.unit]}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": repr(value)}
    if isinstance(value, tuple):
        return {"tuple": [_to_json(item) for item in value]}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, pd.Period):
        return {"period": [str(value), value.freqstr]}
    if isinstance(value, pd.Interval):
        return {"interval": [_to_json(value.left), _to_json(value.right), value.closed]}
    for tag, kind in (("uuid", UUID), ("decimal", Decimal), ("date", dt.date), ("time", dt.time)):
        if isinstance(value, kind):
            return {tag: str(value)}
    raise DataError(
        f"{show(value)}, of type {type(value).__name__}, cannot be saved. Convert its column to text or "
        "numbers and fit again."
    )


def _from_json(item: Any) -> Any:
    if isinstance(item, list):
        raise TypeError("a list is not a label")
    if not isinstance(item, dict):
        return item
    ((tag, content),) = item.items()
    return _READERS[tag](content)
