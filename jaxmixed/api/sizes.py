"""The basis sizes and ranks that `fit` and `select` are asked for, checked against the knots."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

from jaxmixed import checks
from jaxmixed.errors import DataError
from jaxmixed.model.limits import MAX_SIZE
from jaxmixed.selection.outcome import MAX_CANDIDATES
from jaxmixed.selection.study import Study

SEARCHED = range(4, 11)


def size_to_fit(study: Study, name: str, given: Any) -> int:
    """The checked size for the argument `name`. Listed knots imply it where it is not given."""
    implied = study.size_of_knots
    if given is not None:
        return _agreeing_with_knots(study, name, [checks.integer(name, given, 1, MAX_SIZE[name])])[0]
    if implied is None:
        raise DataError(f"fit needs {name}, unless knots lists the knots. To have it chosen, use select.")
    if implied > MAX_SIZE[name]:
        raise DataError(
            f"These knots give {implied} basis functions, and the limit for {name} is {MAX_SIZE[name]}. "
            f"Give a smaller {name}."
        )
    return implied


def sizes_to_search(study: Study, name: str, given: Any) -> list[int]:
    implied = study.size_of_knots
    if given is not None:
        return _agreeing_with_knots(study, name, _sizes(name, given, 1, MAX_SIZE[name]))
    if implied is not None and name == "mean_basis":
        return [implied]
    largest = study.largest(name)
    return [size for size in SEARCHED if study.size_without_knots <= size <= largest] or [largest]


def rank_grid(random_sizes: Sequence[int], rank: Any) -> dict[int, Sequence[int]]:
    """The ranks to try with each random size."""
    if rank is None:
        return {m: [m] for m in random_sizes}
    automatic = isinstance(rank, str) and rank == "auto"
    ranks = (
        range(1, max(random_sizes) + 1)
        if automatic
        else _sizes("rank, unless 'auto',", rank, 1, max(random_sizes))
    )
    return {m: [k for k in ranks if k <= m] for m in random_sizes if m >= ranks[0]}


def _agreeing_with_knots(study: Study, name: str, sizes: list[int]) -> list[int]:
    """The mean has exactly the given knots. The subjects' curves may have fewer, spread in the same way."""
    if (implied := study.size_of_knots) is None:
        return sizes
    if wrong := [size for size in sizes if size > implied or (size < implied and name == "mean_basis")]:
        remedy = f"Leave {name} out" if name == "mean_basis" else f"{name} can be at most that"
        raise DataError(
            f"{name}={wrong[0]} contradicts knots, which give {implied} basis functions. {remedy}."
        )
    return sizes


def _sizes(name: str, given: Any, lowest: int, highest: int) -> list[int]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    sizes = sorted(
        {
            checks.integer(name, size, lowest, highest)
            for size in (islice(given, MAX_CANDIDATES) if several else [given])
        }
    )
    if not sizes:
        raise DataError(f"{name} is empty. Give at least one size, such as range(4, 11).")
    return sizes
