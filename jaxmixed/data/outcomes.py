"""Value columns that hold more than numbers: yes or no, and values beyond a limit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxmixed.data.readers.convert import to_numbers, to_text
from jaxmixed.data.readers.source import Locate, Source, show
from jaxmixed.errors import DataError

READINGS = ("numbers", "yes_no", "limits")
YES_NO = {
    "yes": "no", "y": "n", "true": "false", "t": "f", "positive": "negative", "pos": "neg",
    "present": "absent",
}  # fmt: skip
_SIGN = r"^\s*[<>≤≥]=?\s*"


def read_values(
    column: pd.Series, name: str, reading: str, source: Source, locate: Locate
) -> tuple[np.ndarray, np.ndarray | None]:
    """The numbers; and for "limits", −1 where one stood after <, and 1 after >."""
    if reading == "numbers" or column.dtype.kind not in "OU":
        return to_numbers(column, name, source, locate), np.zeros(
            len(column)
        ) if reading == "limits" else None
    column = column.astype(object)
    text = pd.Series(to_text(column).to_pandas().to_numpy(dtype=object), column.index, dtype=object)
    if reading == "yes_no":
        return _yes_or_no(column, text, name, source, locate), None
    side = text.str[0].map({"<": -1.0, "≤": -1.0, ">": 1.0, "≥": 1.0}).fillna(0.0).to_numpy(dtype=np.float64)
    limits = text.str.replace(_SIGN, "", regex=True)
    if (unnumbered := (side != 0) & ~limits.str.contains(r"\d", na=False).to_numpy(dtype=bool)).any():
        row = int(unnumbered.argmax())
        raise DataError(
            f"Column {name!r} has {show(text.iloc[row])} at {locate(row)}. Write the limit itself, as in <50."
        )
    return to_numbers(column.mask(side != 0, limits), name, source, locate), side


def _yes_or_no(column: pd.Series, text: pd.Series, name: str, source: Source, locate: Locate) -> np.ndarray:
    words = text.str.lower()
    codes = words.map(dict.fromkeys(YES_NO, 1.0) | dict.fromkeys(YES_NO.values(), 0.0))
    if (other := (codes.isna() & ~words.str.contains(r"\d", na=True)).to_numpy(dtype=bool)).any():
        row = int(other.argmax())
        raise DataError(
            f"Column {name!r} has {show(text.iloc[row])} at {locate(row)}, and it is not clear whether that "
            "is a yes or a no. Code the column as 1 and 0, or as yes and no."
        )
    return np.where(codes.isna(), to_numbers(column.mask(codes.notna()), name, source, locate), codes)


def read_sides(column: pd.Series, name: str, source: Source, locate: Locate) -> np.ndarray:
    """A column that says which values are censored. True would not say on which side."""
    meaning = "-1 where the truth is below the value, 1 where it is above, and otherwise 0"
    if pd.api.types.infer_dtype(column) == "boolean":
        raise DataError(f"Column {name!r} holds true and false, which do not tell the side. Write {meaning}.")
    sides = to_numbers(column, name, source, locate)
    if (wrong := ~(np.isin(sides, (-1, 0, 1)) | np.isnan(sides))).any():
        row = int(wrong.argmax())
        raise DataError(f"Column {name!r} has {sides[row]:g} at {locate(row)}. It must hold {meaning}.")
    return sides
