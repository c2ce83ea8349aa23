"""CSV whose text stays text in a spreadsheet."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from jaxmixed.data.readers.protected_text import protect
from jaxmixed.runtime.atomic import atomic_path

_ROWS_AT_ONCE = 100_000


def write_csv(path: Path, tables: Iterable[pd.DataFrame], later_text: Iterable[Any] = ()) -> None:
    with atomic_path(path) as temporary, open(temporary, "wb") as file:
        file.writelines(csv_bytes(tables, later_text))


def csv_bytes(tables: Iterable[pd.DataFrame], later_text: Iterable[Any] = ()) -> Iterator[bytes]:
    """The tables under one header, in UTF-8.

    Excel needs a byte-order mark to read anything but ASCII, and some programs trip over one. So there is
    one only if the first table needs it, or `later_text`, which is what the other tables will hold.
    """
    import pyarrow as pa
    import pyarrow.csv

    for number, table in enumerate(tables):
        columns, texts = zip(*(_cells(column) for _, column in table.items()), strict=True)
        text = "".join(texts)
        if number == 0:
            header = io.StringIO()
            csv.writer(header).writerow([protect(str(name)) for name in table.columns])
            line = header.getvalue().removesuffix("\r\n") + "\n"
            plain = (line + text + "".join(map(str, later_text))).isascii()
            yield (b"" if plain else codecs.BOM_UTF8) + line.encode(errors="backslashreplace")
        # Arrow quotes all text or none. Semicolons and tabs separate cells in some spreadsheets.
        quoting = "needed" if re.search(r'[,;"\t\r\n]', text) else "none"
        settings = pyarrow.csv.WriteOptions(include_header=False, quoting_style=quoting)
        for batch in pa.table(list(columns), names=[""] * len(columns)).to_batches(_ROWS_AT_ONCE):
            sink = io.BytesIO()
            pyarrow.csv.write_csv(batch, sink, settings)
            yield sink.getvalue()


def _cells(column: pd.Series) -> tuple[Any, str]:
    """The column for Arrow, and all the distinct text in it."""
    import pyarrow as pa

    if column.dtype.kind in "iufb":
        return pa.array(column, from_pandas=True), ""
    codes, distinct = pd.factorize(column)
    spelled = distinct.astype(str) if distinct.dtype.kind == "M" else map(str, distinct)
    texts = [protect(text) for text in spelled]
    return pa.array(texts, pa.string()).take(pa.array(codes, mask=codes < 0)), "".join(texts)
