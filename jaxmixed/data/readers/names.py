"""Finding a column by its name, whatever the case and spacing."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from jaxmixed.data.readers.source import Source, show
from jaxmixed.errors import DataError


def names_of(names: Any) -> tuple[Any, ...]:
    """One name, several or None, as a tuple."""
    if names is None:
        return ()
    return tuple(names) if pd.api.types.is_list_like(names) else (names,)


def matching_names(names: Iterable[Any], name: Any) -> list[Any]:
    """The exact matches, or else those that differ only in case and spaces."""
    if pd.api.types.is_list_like(name) and not isinstance(name, tuple):
        raise DataError(f"Expected a column name but got a {type(name).__name__}. Pass the column's name.")
    names = list(names)
    return [n for n in names if n == name] or [n for n in names if _fold(n) == _fold(name)]


def resolve_name(names: Sequence[Any], name: Any, source: Source | None = None) -> Any:
    """The one of `names` that matches. `source` lets a refusal advise on reading the file."""
    source = source or Source()
    found = matching_names(names, name)
    if len(found) == 1:
        return found[0]
    if found:
        raise DataError(
            f"{len(found)} columns are called {name!r}: {', '.join(map(show, found))}. Rename all but one."
        )
    folded = {_fold(n): n for n in names}
    near = difflib.get_close_matches(_fold(name), folded, n=3)
    near += [n for n in folded if n not in near and len(_fold(name)) > 1 and _fold(name) in n][:2]
    message = f"There is no column {name!r}{f' in {source.name}' if source.name else ''}."
    if near:
        message += f" Did you mean {' or '.join(show(folded[n]) for n in near)}?"
    message += f" The columns are {', '.join(map(show, names[:20])) or 'none'}{', ...' * (len(names) > 20)}."
    if source.lines and not near:
        message += " If those are not the file's headers, set header_row= (--header-row)"
        message += " or sep= (--sep)." if source.sep else " or sheet= (--sheet)."
    if any(not str(n).isascii() for n in names) and "" in source.problems:
        message += " " + source.problems[""]
    raise DataError(message)


def _fold(name: Any) -> str:
    text = unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(text.split()).casefold()
