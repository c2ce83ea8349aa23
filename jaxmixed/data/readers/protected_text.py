"""The apostrophe that keeps text from running as a formula in a spreadsheet, and the way back."""

from __future__ import annotations

import re
from collections.abc import Iterable

import pandas as pd

# A spreadsheet would run these as formulas, so they gain an apostrophe. Text that already has apostrophes
# before such a start gains one too, which makes the change reversible.
_FORMULA = r"'*[=+\-@\t\r]"
_NEGATIVE_NUMBER = re.compile(r"-(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def protect(text: str) -> str:
    return f"'{text}" if re.match(_FORMULA, text) and not _NEGATIVE_NUMBER.fullmatch(text) else text


def restore_text(table: pd.DataFrame) -> pd.DataFrame:
    """Undoes `protect` in the header and in each column that has the look of its work."""
    for position, (_, column) in enumerate(table.items()):
        if column.dtype.kind == "O" and (
            pd.api.types.infer_dtype(column) == "string" and column.str.startswith("'", na=False).any()
        ):
            protected = _protected(column.dropna().unique())
            table.isetitem(position, column.mask(column.isin(protected), column.str[1:]))
    names = _protected(name for name in table.columns if isinstance(name, str))
    table.columns = pd.Index([name[1:] if name in names else name for name in table.columns])
    return table


def _protected(texts: Iterable[str]) -> set[str]:
    """The texts that `protect` made. None if some text lacks its protection: that file is not ours."""
    risky = {text for text in texts if protect(text) != text}
    return risky if all(protect(text[1:]) == text for text in risky) else set()
