"""A formula's view of a table: columns by name, and their entries as numbers or as levels."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.data.readers.names import resolve_name
from jaxmixed.errors import DataError

Level = str | int | float | bool

NUMERAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_COMMA_NUMERAL = re.compile(r"[+-]?[\d.]+(,\d+)+(\.\d+)?")
_MAX_TEXT_CODES = 10  # more distinct numerals than this, stored as text, are likelier measurements than codes


def listing(items: Iterable[object], limit: int = 8) -> str:
    shown = [repr(item) for item in items]
    return ", ".join(shown[:limit]) + (f" and {len(shown) - limit} more" if len(shown) > limit else "")


def column_of(frame: pd.DataFrame, name: str) -> pd.Series:
    column = frame[resolve_name(list(frame.columns), name)]
    missing = column.isna().to_numpy()
    if missing.any():
        raise DataError(f"{_place(column, missing)} is missing. Fill it in or drop the row.")
    return column


def _place(column: pd.Series, bad: np.ndarray) -> str:
    return f"Column {column.name!r}, row {column.index[int(np.argmax(bad))]}"


def plain(value: Any) -> Level:
    """An entry as JSON holds it. Whole numbers become int, since one gap turns a file's codes into floats."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | np.integer):
        return int(value)
    if isinstance(value, float | np.floating | Decimal) and np.isfinite(float(value)):
        number = float(str(value))  # through text, so that a float32 0.1 is 0.1
        return int(number) if number.is_integer() else number
    return str(value)


def _distinct(column: pd.Series) -> tuple[np.ndarray, list[Level]]:
    try:
        codes, uniques = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise DataError(f"Column {column.name!r} holds lists or records. Give one value a row.") from None
    return codes, [plain(value) for value in (uniques.to_numpy() if uniques.dtype.kind == "f" else uniques)]


def _is_number(value: Level) -> bool:
    return not isinstance(value, str) or NUMERAL.fullmatch(value.strip()) is not None


def as_numbers(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=np.float64)
    codes, values = _distinct(column)
    if all(isinstance(v, str) and v.endswith("%") for v in values):  # too few for the reader to tell
        values = [str(value)[:-1] for value in values]
    bad = ~np.array([_is_number(value) for value in values], dtype=bool)[codes]
    if bad.any():
        raise DataError(
            f"{_place(column, bad)} holds {values[codes[np.argmax(bad)]]!r}, where a number is needed. "
            "Correct the entry, or convert the column to numbers."
        )
    return np.array([float(value) for value in values])[codes]


def is_factor(column: pd.Series) -> bool:
    """Whether a column named without C() holds groups. Refuses where a guess could be silently wrong."""
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind == "b":
        return True
    if column.dtype.kind in "iuf":
        return False
    as_groups = f"if its values are groups, write C({quoted(str(column.name))})."
    kind = pd.api.types.infer_dtype(column)
    if column.dtype.kind in "mMc" or kind.startswith(("date", "time", "period", "complex")):
        raise DataError(
            f"Column {column.name!r} holds {kind} values. Convert it to plain numbers, such as days; "
            + as_groups
        )
    if kind in ("integer", "floating", "mixed-integer-float", "decimal"):
        return False
    codes, values = _distinct(column)
    numbers = np.array([_is_number(value) for value in values])
    if numbers.all():
        if len(values) > _MAX_TEXT_CODES:
            raise DataError(f"Column {column.name!r} holds numbers stored as text. Convert it; {as_groups}")
        return True
    number_like = numbers | np.array([bool(_COMMA_NUMERAL.fullmatch(str(v).strip())) for v in values])
    # By distinct values too: "<50" can fill most rows of a column of measurements.
    if number_like.mean() > 0.5 or (number_like.sum() > 1 and number_like[codes].mean() > 0.5):
        bad = ~numbers[codes]
        entry = values[codes[np.argmax(bad)]]
        remedy = "Replace such entries by plain numbers or leave them empty"
        if re.match(r"\s*[<>≤≥]", str(entry)):
            remedy = "If it is a detection limit, put a number in its place, such as half of a lower limit"
        raise DataError(
            f"{_place(column, bad)} holds {entry!r}, in a column that looks like numbers. {remedy}; "
            f"{as_groups}"
        )
    return True


def quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def observed_levels(column: pd.Series) -> tuple[Level, ...]:
    """The levels in use: in a categorical's own order, otherwise sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = _distinct(pd.Series(column.cat.remove_unused_categories().cat.categories))[1]
    else:
        levels = _distinct(column)[1]
        levels = sorted({str(v) for v in levels} if any(isinstance(v, str) for v in levels) else levels)
    seen: dict[str, Level] = {}
    for level in levels:
        if (twin := seen.setdefault(str(level).strip(), level)) != level:
            raise DataError(
                f"Column {column.name!r} has the levels {twin!r} and {level!r}, which read the same. "
                "Strip the spaces, or rename one."
            )
    return tuple(seen.values())


def _loose(value: Level) -> Decimal | str:
    text = str(value).strip()
    if text.lower() in ("true", "false"):
        return Decimal(text.lower() == "true")
    return Decimal(text) if NUMERAL.fullmatch(text) else text


def find_level(value: Level, levels: Sequence[Level]) -> int | None:
    """A level's position. Files do not keep types, so 1, 1.0 and "1" match where that is unambiguous."""
    found = [i for i, level in enumerate(levels) if _loose(level) == _loose(value)]
    if len(found) > 1 and isinstance(value, str):
        found = [i for i in found if levels[i] == value]
    return found[0] if len(found) == 1 else None


def level_codes(column: pd.Series, levels: Sequence[Level]) -> np.ndarray:
    codes, values = _distinct(column)
    positions = []
    for code, value in enumerate(values):
        position = find_level(value, levels)
        if position is None:
            raise DataError(
                f"{_place(column, codes == code)} holds {value!r}, which is not one of the model's levels: "
                f"{listing(levels)}. Use one of these, or fit a model that includes it."
            )
        positions.append(position)
    return np.array(positions, dtype=np.intp)[codes]
