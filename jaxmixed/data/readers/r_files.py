"""R's .rds and .rda files. The rdata package parses them; nothing in them is run."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.data.readers.durations import NANOSECONDS, UNIT_WORDS
from jaxmixed.data.readers.names import matching_names
from jaxmixed.data.readers.options import ReadOptions
from jaxmixed.data.readers.source import ROW_NAMES, Source, show
from jaxmixed.data.readers.stats_times import Scale, to_moments
from jaxmixed.data.readers.unpack import check_size, import_reader
from jaxmixed.errors import DataError

MAGIC = rb"(RD[XAB][23]\r?\n)?(X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n)"
_1970 = np.datetime64("1970-01-01", "us")


def read_r(data: bytes, options: ReadOptions, source: Source) -> pd.DataFrame:
    """The file's data frame. The option `sheet` chooses among several."""
    content = _load(data, options.encoding, options.max_bytes, str(source.name))
    objects = content if isinstance(content, Mapping) else {"": content}
    tables = {str(name): table for name, table in objects.items() if isinstance(table, pd.DataFrame)}
    if not tables:
        raise DataError(
            f"{source.name} is an R file with no data frame in it. In R, save one: "
            "saveRDS(as.data.frame(x), file)."
        )
    names = list(tables)
    if (sheet := options.sheet) is not None:
        by_number = names[int(sheet) - 1 : int(sheet)] if str(sheet).isdecimal() and int(sheet) else []
        names = matching_names(names, sheet) or by_number
    if len(names) != 1:
        raise DataError(
            f"{source.name} holds the data frames {', '.join(map(show, tables))}. Choose one with sheet= "
            "(--sheet)."
        )
    if names[0]:
        source.note(f"The data frame is {names[0]!r}.")
    return tables[names[0]]


def _load(data: bytes, encoding: str | None, max_bytes: int, name: str) -> Any:
    rdata = import_reader("rdata", "r-files", f"{name} is an R file")
    size = len(data)

    def within_limit(expand: Any) -> Any:
        def checked(state: Any) -> Any:  # R stores 1:1e9 in three numbers
            nonlocal size
            size += 8 * int(state.value[0])
            check_size(size, name, max_bytes)
            return expand(state)

        return checked

    expanders = {
        kind: within_limit(expand) if kind.startswith(b"compact") else expand
        for kind, expand in rdata.parser.DEFAULT_ALTREP_MAP.items()
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of each class that it passes over, such as a tibble's
            parsed = rdata.parser.parse_data(data, altrep_constructor_dict=expanders)
            encoding = encoding or parsed.extra.encoding or "utf-8"
            convert: Any = rdata.conversion.SimpleConverter(_CLASSES, default_encoding=encoding).convert
            kinds, entry, lists = rdata.parser.RObjectType, parsed.object, {}
            if entry.info.type is not kinds.LIST:
                return convert(entry)
            while entry.info.type is kinds.LIST:  # a workspace, whose functions need not be understood
                if entry.value[0].info.type is kinds.VEC:
                    with contextlib.suppress(AssertionError, NotImplementedError):  # such as a fitted model
                        lists[convert(entry.tag)] = convert(entry.value[0])
                entry = entry.value[1]
            return lists
    except (DataError, MemoryError):
        raise
    except Exception as error:  # the parser reports by assertions and by whatever its next step raises
        raise DataError(
            f"{name} is an R file that cannot be read ({type(error).__name__}: {error}). In R, save the data "
            "frame alone with saveRDS, or use write.csv."
        ) from None


def _numbers(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(getattr(values, "values", values), dtype=np.float64), np.nan)


def _factor(codes: Any, attributes: Mapping[str, Any]) -> pd.Categorical:
    levels = [None if level is None else _text(level) for level in attributes["levels"]]
    known = [level for level in dict.fromkeys(levels) if level is not None]
    positions = np.array([-1, *pd.Index(known, dtype=object).get_indexer(levels)])
    return pd.Categorical.from_codes(positions[np.nan_to_num(_numbers(codes)).astype(np.intp)], known)


def _date(days: Any, attributes: Mapping[str, Any]) -> np.ndarray:
    return to_moments(_numbers(days), Scale(NANOSECONDS["days"] // 1000, _1970))


def _instant(seconds: Any, attributes: Mapping[str, Any]) -> Any:
    instants = pd.DatetimeIndex(to_moments(_numbers(seconds), Scale(10**6, _1970)), tz="UTC")
    try:
        return instants.tz_convert(str(attributes["tzone"][0]) or "UTC").array
    except (KeyError, ValueError, TypeError):  # no zone, or one that is unknown here
        return instants.array


def _duration(amounts: Any, attributes: Mapping[str, Any]) -> np.ndarray:
    return to_moments(_numbers(amounts), Scale(NANOSECONDS[UNIT_WORDS[attributes["units"][0]]] // 1000))


def _long_integers(values: Any, attributes: Mapping[str, Any]) -> Any:
    """The bit64 package keeps 64-bit integers in the bits of doubles."""
    integers = np.asarray(values, dtype=np.float64).view(np.int64)
    return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)


def _text(cell: Any) -> str:
    if isinstance(cell, bytes):
        raise UnicodeError("its text is in an unknown encoding; set encoding= (--encoding)")
    return str(cell)


def _column(values: Any) -> Any:
    """An R vector as an array; None for a matrix or a list, which no fit could use."""
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    if isinstance(values, pd.DataFrame) or not hasattr(values, "ndim"):
        return None
    values = np.asanyarray(getattr(values, "values", values))
    if values.ndim != 1 and values.shape[1:] != (1,):  # scale() gives a matrix of one column
        return None
    values = values.ravel()
    if values.dtype.kind in "OUS":
        return pd.Series([None if cell is None else _text(cell) for cell in values]).array
    if values.dtype.kind in "ib" and np.ma.is_masked(values):
        masked = pd.arrays.IntegerArray if values.dtype.kind == "i" else pd.arrays.BooleanArray
        return masked(np.ma.getdata(values), np.ma.getmaskarray(values))
    return np.ma.getdata(values)


def _data_frame(columns: Any, attributes: Mapping[str, Any]) -> pd.DataFrame:
    names = [_text(name) for name in attributes["names"]]
    if len(set(names)) < len(names):
        raise ValueError("two columns have the same name")
    row_names = np.asarray(attributes.get("row.names", ()))
    if row_names.dtype.kind == "U" and not np.char.isdigit(row_names).all() and ROW_NAMES not in names:
        columns = {ROW_NAMES: row_names, **columns}
    converted = {_text(name): _column(values) for name, values in dict(columns).items()}
    return pd.DataFrame({name: values for name, values in converted.items() if values is not None})


_CLASSES: Any = {
    "data.frame": _data_frame,
    "factor": _factor,
    "Date": _date,
    "POSIXct": _instant,
    "difftime": _duration,
    "integer64": _long_integers,
}
