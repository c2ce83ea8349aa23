"""Users' names and labels on a plot: never read as mathematics, and in fonts that have their letters."""

from __future__ import annotations

import contextlib
import textwrap
import unicodedata
from collections.abc import Sequence
from functools import cache
from typing import Any

import matplotlib as mpl
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.legend_handler import HandlerTuple
from matplotlib.text import Text
from matplotlib.transforms import ScaledTranslation

from jaxmixed.data.readers.names import matching_names
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.profiles import typical_values
from jaxmixed.inference.summaries.groups import Setting

LONGEST_NAME = 40
BELOW_AXIS = 3.9  # font sizes, for the ticks and the axis's title


def name(value: Any) -> str:
    """A label or a column's name, on one line and short enough to leave room for the plot."""
    text = " ".join(str(value).split())
    half = LONGEST_NAME // 2
    return text if len(text) <= LONGEST_NAME else f"{text[: half - 1]}…{text[-half:]}"


def describe(setting: Setting, *, with_columns: bool = True) -> str:
    """A group's covariate values, such as "arm = drug, age = 40"."""

    def spelled(value: Any) -> str:
        return f"{value:.6g}" if isinstance(value, float) else name(value)

    parts = (f"{name(column)} = " * with_columns + spelled(value) for column, value in setting.items())
    return ", ".join(parts) or "reference"


def held_fixed(fit: Fitted, settings: list[Setting], start: str = "Mean at") -> str:
    """A sentence on the covariates that the settings leave at their reference values."""
    typical = [typical_values(fit, setting) for setting in settings]
    fixed = {
        column: float(f"{value:.4g}") if isinstance(value, float) else value
        for column, value in typical[0].items()
        if not all(matching_names(setting, column) for setting in settings)
        and all(own.get(column) == value for own in typical)
    }
    more = f" and {len(fixed) - 4} more" if len(fixed) > 4 else ""
    return f"{start} {describe(dict(list(fixed.items())[:4]))}{more}." if fixed else ""


def write(artist: Text, text: str) -> None:
    """Sets the text literally. A character that no installed font has is spelled as its code."""
    families = list(artist.get_fontfamily())
    if not text.isascii():
        own = _characters(font_manager.findfont(artist.get_fontproperties()))
        for character in dict.fromkeys(text):
            if ord(character) in own or character == "\n":
                continue
            if family := _family_with(character):
                families += [family] * (family not in families)
            else:
                text = text.replace(character, f"<U+{ord(character):04X}>")
    text = "".join(c for c in text if c == "\n" or unicodedata.category(c) != "Cc")
    artist.set(text=text, parse_math=False, usetex=False, fontfamily=families)


def label(ax: Axes, x: str | None = None, y: str | None = None, title: str | None = None) -> None:
    for artist, text in ((ax.xaxis.label, x), (ax.yaxis.label, y)):
        if text is not None:
            write(artist, text)
    if title is not None:
        write(ax.set_title("", fontsize="medium"), title)


def remark(ax: Axes, *sentences: str) -> None:
    """Small print above the axes, in the place of the left title, so that users can add their own title."""
    if text := " ".join(filter(None, sentences)):
        title = ax.set_title("", loc="left", fontsize="small", color="0.35")
        points = ax.bbox.width * 72 / ax.figure.dpi
        write(title, textwrap.fill(text, max(20, int(points / (0.54 * float(title.get_fontsize()))))))


def legend(ax: Axes, entries: Sequence[tuple[Any, str]], title: str | None = None) -> None:
    """Puts a legend beneath the axes, where it covers nothing, in as many columns as there is room for."""
    drop = ScaledTranslation(0, -BELOW_AXIS * mpl.rcParams["font.size"] / 72, ax.figure.dpi_scale_trans)
    for rows in range(1, len(entries) + 1):
        ncols = -(-len(entries) // rows)
        # The texts go in afterwards, since matplotlib drops those that start with an underscore.
        box = ax.legend(
            [handle for handle, _ in entries],
            ["x"] * len(entries),
            title=title and "x",
            ncols=ncols,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=ax.transAxes + drop,
            frameon=False,
            borderaxespad=0,
            borderpad=0,
            columnspacing=1.2,
            handlelength=1.6,
            handler_map={tuple: HandlerTuple(ndivide=None, pad=0)},
        )
        for artist, (_, text) in zip(box.get_texts(), entries, strict=True):
            write(artist, text)
        if title:
            write(box.get_title(), title)
        if (extent := box.get_window_extent()).width <= 1.08 * ax.bbox.width or ncols == 1:
            break
    figure = ax.figure.figure
    if figure.get_layout_engine() is None:  # nothing else will make room
        position, room = ax.get_position(), max(extent.height, 4 - extent.y0) / figure.bbox.height
        height = max(position.height - room, position.height / 3)
        ax.set_position((position.x0, position.y0 + room, position.width, height))
        ax.set_in_layout(True)


@cache
def _characters(path: str) -> frozenset[int]:
    with contextlib.suppress(OSError, RuntimeError, ValueError):
        font = font_manager.get_font(path)
        if font.scalable:  # colour emoji fonts are bitmaps, which matplotlib cannot draw
            return frozenset(font.get_charmap())
    return frozenset()


@cache
def _fallback_families() -> list[str]:
    upright = (
        f for f in font_manager.fontManager.ttflist if f.style == "normal" and f.weight in (400, "normal")
    )
    # Matplotlib's own other fonts are for mathematics, or hold only placeholders.
    names = {
        f.name for f in upright if not f.fname.startswith(mpl.get_data_path()) and "LastResort" not in f.name
    }
    return ["DejaVu Sans", *sorted(names, key=lambda name: ("Sans" not in name, "Mono" in name, name))]


@cache
def _family_with(character: str) -> str | None:
    for family in _fallback_families():
        if ord(character) in _characters(font_manager.findfont(font_manager.FontProperties(family=[family]))):
            return family
    return None
