"""Words on the command line to the values that the Python functions take."""

from __future__ import annotations

import argparse
import json
import re
from collections.abc import Callable, Sequence
from typing import Any

_LONGEST_RANGE = 10_000  # far beyond any usable size; it only keeps a typing slip from filling the memory


def listed(convert: Callable[[list[str]], Any], metavar: str) -> dict[str, Any]:
    """The settings of an option whose words are converted together, those of earlier uses included."""

    class Convert(argparse.Action):
        def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
            so_far = vars(namespace).setdefault(f"_{self.dest}", [])
            so_far += values
            try:
                setattr(namespace, self.dest, convert(so_far))
            except ValueError as error:
                raise argparse.ArgumentError(self, str(error)) from None

    return {"nargs": "+", "action": Convert, "metavar": metavar}


def sizes(words: Sequence[str]) -> list[int]:
    """5, 4:10, 4-10, 4,6,8 or several of these. A range includes both ends."""
    found: list[int] = []
    for part in re.split(r"[,\s]+", " ".join(words).strip(", ")):
        match = re.fullmatch(r"(\d{1,9})(?:(?::|-|\.\.)(\d{1,9}))?", part)
        if not match:
            raise ValueError(f"{part!r} is not a size such as 5, 4:10 or 4,6,8 (the file's name goes first)")
        low, high = int(match[1]), int(match[2] or match[1])
        if high < low:
            raise ValueError(f"{part!r} must run from a smaller size to a larger one, such as 4:10")
        if high - low >= _LONGEST_RANGE:
            raise ValueError(f"{part!r} has {high - low + 1:,} sizes, too many to fit; try 4:10")
        found += range(low, high + 1)
    return found


def ranks(words: Sequence[str]) -> list[int] | str:
    return "auto" if list(words) == ["auto"] else sizes(words)


def or_auto(convert: Callable[[str], Any], wanted: str) -> Callable[[str], Any]:
    def parse(word: str) -> Any:
        try:
            return word if word == "auto" else convert(word)
        except ValueError:
            raise argparse.ArgumentTypeError(f"{word!r} is neither {wanted} nor auto") from None

    return parse


def number_or_word(word: str) -> Any:
    return _numbers_if_all([word])[0]


def matrix(word: str) -> Any:
    """Rows in JSON, or one number for that multiple of the identity."""
    try:
        return float(word) if "[" not in word else json.loads(word)
    except (ValueError, RecursionError):
        raise argparse.ArgumentTypeError('give a number, or rows such as "[[2, 1], [1, 2]]"') from None


def domain(words: Sequence[str]) -> list[Any]:
    """Two ends, given as two words or as one with a comma or a colon in the middle."""
    ends = list(words)
    if len(ends) == 1:
        ends = ends[0].split("," if "," in ends[0] else ":")
    if len(ends) != 2:
        raise ValueError("give the first and the last time, such as -18 42 or 2020-01-01 2024-12-31")
    return _numbers_if_all(ends)


def knots(words: Sequence[str]) -> list[Any] | str:
    """The name of a rule, or times: as words, or as one word with commas."""
    if len(words) == 1 and words[0].isalpha():
        return words[0]
    return numbers(words)


def numbers(words: Sequence[str]) -> list[Any]:
    """Numbers or dates, given as words or as one word with commas."""
    return _numbers_if_all(words[0].split(",") if len(words) == 1 else words)


def setting(words: Sequence[str]) -> dict[str, str]:
    if not all("=" in word for word in words):
        raise ValueError("give each as COLUMN=VALUE, such as arm=drug")
    return dict(word.split("=", 1) for word in words)


def missing(words: Sequence[str]) -> list[str] | dict[str, list[str]]:
    """Codes for every column, or COLUMN=CODE for one."""
    pairs = [re.fullmatch(r"([^=]*[^=<>])=(.*)", word) for word in words]
    if not any(pairs):
        return list(words)
    by_column: dict[str, list[str]] = {}
    for pair in pairs:
        if pair is None:
            raise ValueError("give every code as COLUMN=CODE, or none of them")
        by_column.setdefault(pair[1], []).append(pair[2])
    return by_column


def wide_times(words: Sequence[str]) -> list[Any] | dict[str, Any]:
    """HEADER=TIME for each column, or a list of times or of headers."""
    if not any("=" in word for word in words):
        return numbers(words)
    if not all("=" in word for word in words):
        raise ValueError("give every column as HEADER=TIME, or none of them")
    headers, _, times = zip(*(word.rpartition("=") for word in words), strict=True)
    return dict(zip(headers, _numbers_if_all(times), strict=True))


def _numbers_if_all(words: Sequence[str]) -> list[Any]:
    try:
        return [int(word) if word.isdecimal() else float(word) for word in words]
    except ValueError:
        return [word.strip() for word in words]
