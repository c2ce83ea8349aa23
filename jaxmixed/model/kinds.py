"""Finds the classes that extend the model, so that a new one is a file with no list to edit."""

from __future__ import annotations

from collections.abc import Iterator
from importlib import import_module
from pkgutil import walk_packages
from typing import Any

from jaxmixed.stored import require, text


def subclasses(base: type, package: str) -> Iterator[Any]:
    """All classes below `base`: first those already imported, then those of every file in `package`."""
    yield from _descendants(base)
    for module in walk_packages(import_module(package).__path__, f"{package}."):
        import_module(module.name)
    yield from _descendants(base)


def _descendants(base: type[object]) -> Iterator[type]:
    for child in base.__subclasses__():
        yield child
        yield from _descendants(child)


def stored_class(base: type, stored: dict[str, Any]) -> Any:
    """The subclass of `base` whose `kind` a saved model names."""
    kind = text(stored, "kind")
    found = next((each for each in subclasses(base, __package__) if vars(each).get("kind") == kind), None)
    require(found, f"kind of {base.__name__.lower()}")
    return found
