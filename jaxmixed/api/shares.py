"""One process's share of the rows, read so that all shares together mean what one table would."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.data.cycles import Cycles
from jaxmixed.data.observations import Columns, Observations
from jaxmixed.data.prepare import NoRows, check_levels, observe
from jaxmixed.data.readers.source import show
from jaxmixed.data.time_axis import TimeAxis
from jaxmixed.errors import DataError
from jaxmixed.runtime.cluster import Cluster


def observe_share(cluster: Cluster, data: Any, covariates: tuple[str, ...], **roles: Any) -> Observations:
    """Reads one process's rows as `observe` does, though there may be none. Every process must call it."""
    try:
        share = observe(data, **roles, covariates=covariates, check=False)
    except NoRows:
        share = _empty(0 if data is None else len(data), covariates, roles)
    _require_distinct_subjects(cluster, share)
    check_levels(share.columns, *cluster.sum([len(share.outer[1]), share.n_subjects, share.n_obs]))
    return _on_common_axis(cluster, share, roles)


def _empty(n_dropped: int, covariates: tuple[str, ...], roles: dict[str, Any]) -> Observations:
    names = [roles[role] if isinstance(roles[role], str) else role for role in ("subject", "time", "value")]
    weights, nothing, no_codes = roles.get("weights"), np.zeros(0), np.zeros(0, np.intp)
    size, censored, within, reading = map(roles.get, ("size", "censored", "within", "reading"))
    parts = (isinstance(roles["subject"], list | tuple) and roles["subject"]) or names[:1]
    columns = Columns(
        names[0], names[1], names[2], weights if isinstance(weights, str) else None, covariates,
        size=size, censored=censored, reading=reading or "numbers", nested=within is not None,
    ).with_subject([*parts, *[within] * (within is not None)])  # fmt: skip
    return Observations(
        columns,
        TimeAxis(),
        pd.Index([]),
        no_codes,
        nothing,
        nothing,
        None if weights is None else nothing,
        pd.DataFrame(dict.fromkeys(covariates, nothing)) if covariates else None,
        no_codes if n_dropped else None,
        n_dropped,
        nothing if roles["since_first"] else None,
        size=None if size is None else nothing,
        censored=None if censored is None and reading != "limits" else np.zeros(0, np.int8),
    )


def _require_distinct_subjects(cluster: Cluster, share: Observations) -> None:
    """Only hashes of the labels are exchanged. As in one table, 1, 1.0 and "1" are the same subject."""
    columns, labels = share.columns.outer, share.outer[1].tolist()
    texts = list(map(_as_text, labels))
    own = pd.util.hash_array(np.array(texts, dtype=object), categorize=False)
    hashes = [np.frombuffer(part, np.uint64) for part in cluster.gather_bytes("subjects", own.tobytes())]
    here = cluster.devices[0].process_index
    for process, other in zip(cluster.processes, hashes, strict=True):
        if process != here and (twice := np.isin(own, other)).any():
            raise DataError(
                f"Subject {show(labels[int(twice.argmax())])} of column {columns.subject!r} has rows "
                f"in processes {min(here, process)} and {max(here, process)}. Give each process only its own "
                "subjects, with all their rows, under labels that no other process uses."
            )
    if (total := sum(map(len, hashes))) < 2:
        raise DataError(
            f"Column {columns.subject!r} has {'only one subject' if total else 'no usable rows'} in "
            "all processes together. The model needs at least two subjects."
        )


def _as_text(label: Any) -> str:
    if isinstance(label, tuple):
        return repr(tuple(map(_as_text, label)))
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def _on_common_axis(cluster: Cluster, share: Observations, roles: dict[str, Any]) -> Observations:
    """Moves a share's dates, which count from 1970 or from its own first cycle, to the axis of one table."""
    cycles, nested = share.columns.cycles, share.columns.nested
    own = [share.axis.to_dict(), cycles and cycles.to_dict()] if share.n_obs else None
    found = [
        (TimeAxis.from_dict(axis), cycles and Cycles.from_dict(cycles))
        for axis, cycles in filter(None, cluster.gather_json("axis", own))
    ]
    if len({(replace(axis, origin=None), cycles) for axis, cycles in found}) > 1:
        zones = {(axis.kind, axis.timezone or (cycles and cycles.home)) for axis, cycles in found}
        kinds = sorted(f"{kind}s" + (f" in {zone}" if zone else "") for kind, zone in zones)
        raise DataError(
            f"Column {share.columns.time!r} holds {' in one process and '.join(kinds[:2])} in another. "
            "Convert it to one kind of time, in one time zone."
        )
    earliest, cycles = min(found, key=lambda each: each[0].origin or "")
    if earliest.kind == "number":
        return replace(share, axis=earliest)
    absolute = replace(share.axis if share.n_obs else earliest, since_first=False, on_clock=False)
    time = share.time if share.first_visit is None else share.time + share.first_visit[share.subject]
    times = pd.Index(absolute.decode(time))
    if earliest.on_clock:
        axis = replace(earliest, dayfirst=roles["dayfirst"])
    else:
        # The ends fix the origin and the unit, and any one time of day shows that these are not plain dates.
        telling = [time.min(), time.max()] if len(time) else []
        if isinstance(times, pd.DatetimeIndex):
            telling += time[times != times.normalize()][:1].tolist()
        pooled = pd.Index(absolute.decode(np.concatenate(cluster.gather_json("times", telling))))
        axis = TimeAxis.for_times(pooled, roles["time_unit"], roles["since_first"], roles["dayfirst"])
    time, first_visit = axis.measure(times, share.columns.time), None
    if share.first_visit is not None:
        first_visit = axis.measure(pd.Index(absolute.decode(share.first_visit)), share.columns.time)
        time = axis.shift(time, first_visit[share.subject])
    notes = [note for note in share.notes if note != share.axis.describe(nested)]
    notes += filter(None, [axis.describe(nested)])
    columns = replace(share.columns, cycles=cycles)
    return replace(share, columns=columns, axis=axis, time=time, first_visit=first_visit, notes=tuple(notes))
