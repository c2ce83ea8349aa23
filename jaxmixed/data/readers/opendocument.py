"""What the workbook reader leaves out of an OpenDocument file: its true size, merged cells and errors."""

from __future__ import annotations

import datetime as dt
import io
import re
import zipfile
from dataclasses import dataclass, field
from typing import Any
from xml.parsers import expat

from jaxmixed.data.readers.durations import amounts_in, nanoseconds
from jaxmixed.data.readers.unpack import CELL_BYTES, check_rectangle, check_size
from jaxmixed.errors import DataError

Range = tuple[tuple[int, int], tuple[int, int]]  # the first and the last cell, as row and column from 0

_CELLS = ("table:table-cell", "table:covered-table-cell")
_TIME_OF_DAY = re.compile(r"PT([01]\d|2[0-3])H\d\dM\d\d[.S]")
_ERROR = re.compile(r"#[A-Z][A-Z/0]+[!?]?|Err:\d+")


@dataclass
class Sheet:
    merged: list[Range] = field(default_factory=list)
    errors: list[Range] = field(default_factory=list)  # often stored with the value 0
    durations: list[tuple[Range, str]] = field(default_factory=list)  # the reader knows only times of day

    def mend(self, rows: list[list[Any]]) -> None:
        """Gives these cells the values that they would have in an Excel file."""
        changes = [(cells, "") for cells in self.errors] + [(c, _duration(t)) for c, t in self.durations]
        for ((top, left), (bottom, right)), value in changes:
            for row in rows[top : bottom + 1]:
                row[left : right + 1] = [value] * len(row[left : right + 1])


def survey(data: bytes, name: str, max_bytes: int) -> dict[str, Sheet] | None:
    """The sheets by title; None for another kind of workbook. Refuses what would not fit in `max_bytes`."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        content = next((member for member in archive.namelist() if member.lower() == "content.xml"), None)
        if content is None:
            return None
        surveyor, parser = _Surveyor(name, max_bytes), expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = surveyor.start, surveyor.end
        parser.CharacterDataHandler, parser.buffer_text = surveyor.characters, True
        try:
            with archive.open(content) as file:
                parser.ParseFile(file)
        except DataError:
            raise
        except (expat.ExpatError, ValueError) as error:
            raise DataError(
                f"{name} is damaged or locked ({error}). Save it again, with no password."
            ) from None
    return surveyor.sheets


class _Surveyor:
    """Follows the position through rows and cells, each of which may stand for any number of repeats."""

    def __init__(self, name: str, max_bytes: int) -> None:
        self.name, self.max_bytes = name, max_bytes
        self.sheets: dict[str, Sheet] = {}
        self.sheet = Sheet()
        self.size = 0  # of the earlier sheets and all text: the reader loads every sheet at once
        self.row = self.column = self.height = self.width = 0
        self.n_rows = 1
        self.cell: dict[str, str] = {}
        self.text, self.n_characters = "", 0

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag in _CELLS:
            self.cell, self.text = attributes, ""
            self.n_characters = sum(
                len(attributes.get(key, "")) for key in ("office:string-value", "table:formula")
            )
        elif tag == "text:s":
            self.n_characters += _repeats(attributes, "text:c")
        elif tag == "table:table-row":
            self.column, self.n_rows = 0, _repeats(attributes, "table:number-rows-repeated")
        elif tag == "table:table":
            self.size += self.height * self.width * CELL_BYTES
            self.row = self.height = self.width = 0
            self.sheet = self.sheets.setdefault(attributes.get("table:name", ""), Sheet())

    def characters(self, text: str) -> None:
        self.text = text
        self.n_characters += len(text)

    def end(self, tag: str) -> None:
        if tag == "table:table-row":
            self.row += self.n_rows
        elif tag in _CELLS:
            n_columns = _repeats(self.cell, "table:number-columns-repeated")
            if any(key.startswith("office:") or key == "table:formula" for key in self.cell):
                self._filled(n_columns)
            self.column += n_columns

    def _filled(self, n_columns: int) -> None:
        cell, first = self.cell, (self.row, self.column)
        cells = first, (self.row + self.n_rows - 1, self.column + n_columns - 1)
        self.height, self.width = self.row + self.n_rows, max(self.width, self.column + n_columns)
        self.size += self.n_characters * self.n_rows * n_columns
        check_rectangle(self.height, self.width, self.name, self.max_bytes)
        check_size(self.size + self.height * self.width * CELL_BYTES, self.name, self.max_bytes)
        down, across = (_repeats(cell, f"table:number-{way}-spanned") for way in ("rows", "columns"))
        if down > 1:
            self.sheet.merged.append((first, (self.row + down - 1, self.column + across - 1)))
        if cell.get("calcext:value-type") == "error" or (
            "table:formula" in cell and _ERROR.fullmatch(self.text)
        ):
            self.sheet.errors.append(cells)
        elif (time := cell.get("office:time-value")) and not _TIME_OF_DAY.match(time):
            self.sheet.durations.append((cells, time))


def _repeats(attributes: dict[str, str], key: str) -> int:
    return max(int(attributes.get(key, 1)), 1)


def _duration(text: str) -> Any:
    """Text that is no duration stays, and is refused if its column is used."""
    amounts = amounts_in(text)
    try:
        return text if amounts is None else dt.timedelta(microseconds=nanoseconds(amounts) // 1000)
    except OverflowError:
        return text
