"""Labels that follow one pattern round a number: "Week 8", "X12", "hba1c_3"."""

from __future__ import annotations

import re
from collections.abc import Sequence

from jaxmixed.data.readers.durations import UNIT_WORDS
from jaxmixed.data.readers.number_text import rises

_NUMBER = re.compile(r"(\d+(?:[.,]\d+)?)")
_DASHES = ("-", "−")


class UnclearLabel(ValueError):
    def __init__(self, label: str, why: str) -> None:
        super().__init__(label, why)
        self.label, self.why = label, why  # `why` completes "the label, which ..."


def numbers_in_labels(labels: Sequence[str]) -> tuple[list[str], str | None]:
    """The number in each of these distinct labels, as text, and the unit of time that they name, if any.

    Of several numbers in a label, it is the one that changes from label to label.
    """
    pieces = [_NUMBER.split(label) for label in labels]  # words at even positions, numbers at odd ones
    patterns = [_pattern(parts) for parts in pieces]
    for label, pattern in zip(labels, patterns, strict=True):
        if len(pattern) < 2:
            raise UnclearLabel(label, "has no number in it")
        if pattern != patterns[0]:
            why = f"follows another pattern than {labels[0]!r}, so they may differ in unit or in meaning"
            raise UnclearLabel(label, why)
    slots = list(range(1, len(pieces[0]), 2))
    if len(slots) > 1:
        slots = [k for k in slots if len({parts[k] for parts in pieces}) > 1]
    if len(slots) != 1:
        raise UnclearLabel(labels[0], "has several numbers that could be the time")
    before, numbers = ([parts[k] for parts in pieces] for k in (slots[0] - 1, slots[0]))
    numbers = _without_digit_of_name(labels[0], before[0], numbers)
    signs = _signs(labels[0], before, numbers, starts_label=slots[0] == 1)
    words = re.findall(r"[^\W\d_]+", "".join(pieces[0][::2]).casefold()) if len(pieces[0]) == 3 else []
    # S1 and Y1 are likelier a session and a response than a second and a year.
    unit = UNIT_WORDS.get(words[0]) if len(words) == 1 and words[0] not in ("s", "y") else None
    return [sign + number for sign, number in zip(signs, numbers, strict=True)], unit


def _pattern(parts: list[str]) -> list[str]:
    words = [word.casefold().strip().rstrip("".join(_DASHES)).strip() for word in parts[::2]]
    return [UNIT_WORDS.get(word, word.removesuffix("s") if k else word) for k, word in enumerate(words)]


def _without_digit_of_name(label: str, before: str, numbers: list[str]) -> list[str]:
    """R calls the columns of cd4 at 6 and 12 months cd4.6 and cd4.12."""
    wholes, points, fractions = zip(*(number.partition(".") for number in numbers), strict=True)
    shared_whole = len(numbers) > 1 and all(points) and len(set(wholes)) == 1 and int(wholes[0]) > 0
    if not (shared_whole and before[-1:].isalpha() and before != "X"):
        return numbers
    if rises(fractions) and not rises(numbers):
        return list(fractions)
    raise UnclearLabel(label, f"could stand for {numbers[0]} or for {fractions[0]}")


def _signs(label: str, before: list[str], numbers: list[str], starts_label: bool) -> list[str]:
    """A dash that joins the word to the number in every label, as in visit-1, is not a minus."""
    joined = all(re.search(r"[^\s_(=][-−]$", text if starts_label else f"0{text}") for text in before)
    # R writes -1 as X.1; falling numbers after a dash may be negative too.
    if before[0].casefold() in (".", "x.") or (joined and not (len(numbers) > 1 and rises(numbers))):
        raise UnclearLabel(label, "could be a negative time or a positive one")
    return ["-" if text.endswith(_DASHES) and not joined else "" for text in before]
