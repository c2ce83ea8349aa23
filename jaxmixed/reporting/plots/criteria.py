"""The candidates of a selection as a heat map."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.patches import Patch, Rectangle

from jaxmixed import checks
from jaxmixed.reporting.plots import canvas, text
from jaxmixed.reporting.plots.canvas import COLOURS
from jaxmixed.selection.candidates import CRITERIA, Candidate, Choice, choose

MAX_LABELLED = 13  # cells along a side that still have room for their numbers
MARKS: dict[str, dict[str, Any]] = {
    "the data cannot support it": {"facecolor": "0.88", "edgecolor": "0.6", "hatch": "xx", "linewidth": 0},
    "criterion undefined": {"facecolor": "white", "edgecolor": "0.6", "hatch": "//", "linewidth": 0},
    "undetermined between visits": {"facecolor": "0.88", "edgecolor": "0.6", "hatch": "||", "linewidth": 0},
    "not converged": {"fill": False, "edgecolor": "0.5", "hatch": "..", "linewidth": 0},
    "chosen": {"fill": False, "edgecolor": COLOURS[1], "linewidth": 3, "zorder": 4, "clip_on": False},
}


def plot_criterion(choice: Choice, criterion: str | None, ax: Axes | None) -> Axes:
    criterion = choice.criterion if criterion is None else checks.choice("criterion", criterion, CRITERIA)
    candidates = choice.candidates
    best = choose(candidates, criterion)
    third = "rank" if best.within_basis is None else "within_basis"  # the two never vary together
    ranked = any(c.rank < c.random_basis or c.within_basis != best.within_basis for c in candidates)
    sides = ["random_basis", "mean_basis"]
    single = [side for side in sides if len({getattr(candidate, side) for candidate in candidates}) == 1]
    hides_third = ranked and not single
    if ranked and single:
        sides[sides.index(single[0])] = third
    across, up = (sorted({getattr(candidate, side) for candidate in candidates}) for side in sides)
    grouped: dict[tuple[int, int], list[Candidate]] = {}
    for candidate in candidates:
        place = across.index(getattr(candidate, sides[0])), up.index(getattr(candidate, sides[1]))
        grouped.setdefault(place, []).append(candidate)
    cells = {place: best if best in group else _best_of(group, criterion) for place, group in grouped.items()}
    excess = np.full((len(up), len(across)), np.nan)
    for (i, j), candidate in cells.items():
        if candidate is best or not candidate.swing.undetermined:
            excess[j, i] = max(candidate.score(criterion) - best.score(criterion), 0.0)

    ax = canvas.one_axes(ax, (6.6, 5.0))
    # Differences of a few units decide, while the worst candidates may be thousands behind.
    worst = max(np.nanmax(excess), 10)
    norm = SymLogNorm(10, linscale=1, vmin=0, vmax=worst)
    mesh = ax.pcolormesh(
        np.arange(len(across) + 1) - 0.5, np.arange(len(up) + 1) - 0.5, excess, cmap="YlGnBu", norm=norm
    )
    used = set()
    for (i, j), candidate in cells.items():
        for mark in _marks(candidate, excess[j, i], candidate is best):
            ax.add_patch(Rectangle((i - 0.5, j - 0.5), 1, 1, **MARKS[mark]))
            used.add(mark)
        if max(excess.shape) <= MAX_LABELLED and np.isfinite(excess[j, i]):
            number = f"{excess[j, i]:.{int(excess[j, i] < 100)}f}"
            if hides_third:
                number += f"\n{third.removesuffix('_basis')} {getattr(candidate, third)}"
            colour = "white" if norm(excess[j, i]) > 0.55 else "black"
            size = "small" if len(across) <= 8 and len(number) < 7 else "x-small"
            ax.text(i, j, number, ha="center", va="center", color=colour, fontsize=size)
    for axis, sizes in ((ax.xaxis, across), (ax.yaxis, up)):
        step = 1 + len(sizes) // 20
        axis.set_ticks(range(0, len(sizes), step), [str(size) for size in sizes[::step]])
    text.label(ax, *sides)
    ticks = [tick for tick in (0, 5, *10 ** np.arange(1, 12)) if tick <= worst]
    text.label(ax.figure.colorbar(mesh, ax=ax, ticks=ticks, format="%g").ax, y=f"{criterion} above the best")
    names = {"chosen": "chosen" if criterion == choice.criterion else f"best by {criterion}"}
    entries = [(Patch(**MARKS[mark]), names.get(mark, mark)) for mark in reversed(MARKS) if mark in used]
    text.remark(ax, f"Each cell shows its best {third}." if hides_third else "")
    text.legend(ax, entries)
    return ax


def _best_of(group: list[Candidate], criterion: str) -> Candidate:
    if any(np.isfinite(candidate.score(criterion)) for candidate in group):
        return choose(tuple(group), criterion)
    return min(group, key=lambda candidate: candidate.fit is None)


def _marks(candidate: Candidate, excess: float, is_best: bool) -> list[str]:
    if candidate.fit is None:
        return ["the data cannot support it"]
    if np.isnan(excess):
        return ["undetermined between visits" if candidate.swing.undetermined else "criterion undefined"]
    return ["not converged"] * (not candidate.fit.convergence.converged) + ["chosen"] * is_best
