"""The groups of `spread_by` and their variances, to and from the file."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.data.formula.stored import read_levels
from jaxmixed.data.json_values import labels_from_json, labels_to_json
from jaxmixed.estimation.fitted.parts import Information
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.model.model import Model
from jaxmixed.model.params import Estimates, Variances
from jaxmixed.model.spread import Spread, Tie
from jaxmixed.storage.archive import Archive
from jaxmixed.stored import flag, number, require


def write_groups(model: Model, arrays: dict[str, Any]) -> dict[str, Any] | None:
    if model.groups is None:
        return None
    return {
        "spread": model.spread and _write_spread(model.spread, "groups", arrays),
        "grouping": model.grouping and _write_spread(model.grouping, "grouping", arrays),
    }


def _write_spread(spread: Spread, folder: str, arrays: dict[str, Any]) -> dict[str, Any]:
    arrays[f"{folder}/counts"] = spread.counts
    arrays[f"{folder}/shares"] = np.array(spread.shares) if spread.shares else None
    if spread.ties:
        arrays[f"{folder}/noise_ratios"] = np.array([tie.noise for tie in spread.ties])
        arrays[f"{folder}/posterior_vars"] = np.array([tie.posterior_var for tie in spread.ties])
        distinct, arrays[f"{folder}/which_maps"] = np.unique(spread.alike, return_inverse=True)
        for level, maps in enumerate(zip(*(spread.ties[group].maps for group in distinct), strict=True)):
            arrays[f"{folder}/maps_{level}"] = np.array(maps)
    return {
        "columns": labels_to_json(pd.Index(spread.columns, dtype=object, tupleize_cols=False)),
        "levels": [list(levels) for levels in spread.levels],
        "tied": bool(spread.ties),
        "dof": float(spread.dof),
        "named": spread.named,
    }


def with_stored_groups(model: Model, stored: dict[str, Any] | None, archive: Archive) -> Model:
    if stored is None:
        return model
    spread, grouping = (
        stored[name] and _read_spread(stored[name], archive.within(folder), model)
        for name, folder in (("spread", "groups"), ("grouping", "grouping"))
    )
    return replace(model, spread=spread, grouping=grouping)


def _read_spread(stored: dict[str, Any], archive: Archive, model: Model) -> Spread:
    columns, levels = tuple(labels_from_json(stored["columns"])), tuple(map(read_levels, stored["levels"]))
    counts = archive.array("counts", size := math.prod(map(len, levels)), kind="i")
    require(len(set(columns)) == len(levels) and size > 1 and counts.min() >= 0 < counts.max(), "groups")
    ties: tuple[Tie, ...] = ()
    if flag(stored, "tied"):
        which = archive.array("which_maps", size, kind="i")
        require(0 <= which.min() <= which.max() < size, "maps of the groups")
        shapes = [(int(which.max()) + 1, level.size, level.size) for level in model.levels]
        maps = [archive.array(f"maps_{level}", *shape)[which] for level, shape in enumerate(shapes)]
        ratios, variances = archive.array("noise_ratios", size), archive.array("posterior_vars", size)
        require(ratios.min() > 0 and variances.min() >= 0, "noise of the groups")
        ties = tuple(map(Tie, zip(*maps, strict=True), ratios.tolist(), variances.tolist()))
    shares = tuple(archive.array("shares", len(columns)).tolist()) if archive.has("shares") else ()
    require(all(0 <= share <= 1 for share in shares), "shares of the groups")
    return Spread(columns, levels, counts, ties, number(stored, "dof", 0), flag(stored, "named"), shares)


def write_variances(fit: Fitted, arrays: dict[str, Any]) -> None:
    """Adds the estimates of free groups, if there are any."""
    if not (groups := fit.estimates.groups):
        return
    arrays["groups/noise_vars"] = np.array([group.noise_var for group in groups])
    arrays["groups/ranks"] = np.array(fit.estimates.group_ranks)
    for level in range(n := len(fit.model.levels)):
        arrays[f"groups/factors_{level}"] = np.array([group.factors[level] for group in groups])
        arrays[f"groups/frames_{level}"] = np.array(fit.information.group_frames[level::n])


def with_stored_variances(
    model: Model, estimates: Estimates, information: Information, archive: Archive
) -> tuple[Estimates, Information]:
    if not model.has_free_groups:
        return estimates, information
    size, own = model.n_sets, archive.within("groups")
    factors, frames = (
        [own.array(f"{name}_{j}", size, level.size, level.size) for j, level in enumerate(model.levels)]
        for name in ("factors", "frames")
    )
    noise_vars, ranks = own.array("noise_vars", size), own.array("ranks", size * len(model.levels), kind="i")
    most = [level.rank for level in model.levels] * size
    require(noise_vars.min() > 0 and np.all((ranks >= 0) & (ranks <= most)), "variances of the groups")
    groups = tuple(map(Variances, zip(*factors, strict=True), noise_vars.tolist()))
    in_turn = tuple(frame for of_group in zip(*frames, strict=True) for frame in of_group)
    return (
        replace(estimates, groups=groups, group_ranks=tuple(ranks.tolist())),
        replace(information, group_frames=in_turn),
    )
