"""One process's share of the rows, read so that all shares together mean what one table would."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.data.observations import Columns, Observations
from jaxmixed.data.prepare import NoRows, observe
from jaxmixed.data.readers.frames import as_frame, is_matrix
from jaxmixed.data.readers.source import show
from jaxmixed.data.time_axis import TimeAxis
from jaxmixed.errors import DataError
from jaxmixed.runtime.cluster import Cluster


def observe_share(cluster: Cluster, data: Any, covariates: tuple[str, ...], **roles: Any) -> Observations:
    """`observe` for a share, which may be empty. Every process must call it."""
    if data is not None and not is_matrix(data):
        data = as_frame(data, text_columns=(roles["subject"] or "subject",), dayfirst=roles["dayfirst"])
    try:
        share = observe(data, **roles, covariates=covariates, check=False)
    except NoRows:
        share = _empty(0 if data is None else len(data), covariates, roles)
    _require_distinct_subjects(cluster, share)
    return _on_common_axis(cluster, share, roles)


def _empty(n_dropped: int, covariates: tuple[str, ...], roles: dict[str, Any]) -> Observations:
    names = [roles[role] if isinstance(roles[role], str) else role for role in ("subject", "time", "value")]
    weights, nothing, no_codes = roles.get("weights"), np.zeros(0), np.zeros(0, np.intp)
    columns = Columns(names[0], names[1], names[2], weights if isinstance(weights, str) else None, covariates)
    if isinstance(roles["subject"], list | tuple) and roles["subject"]:
        columns = columns.with_subject(roles["subject"])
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
    )


def _require_distinct_subjects(cluster: Cluster, share: Observations) -> None:
    """Only hashes of the labels are exchanged. As in one table, 1, 1.0 and "1" are the same subject."""
    labels = share.labels.tolist()
    texts = list(map(_as_text, labels))
    own = pd.util.hash_array(np.array(texts, dtype=object), categorize=False)
    hashes = [np.frombuffer(part, np.uint64) for part in cluster.gather_bytes("subjects", own.tobytes())]
    here = cluster.devices[0].process_index
    for process, other in zip(cluster.processes, hashes, strict=True):
        if process != here and (twice := np.isin(own, other)).any():
            raise DataError(
                f"Subject {show(labels[int(twice.argmax())])} of column {share.columns.subject!r} has rows "
                f"in processes {min(here, process)} and {max(here, process)}. Give each process only its own "
                "subjects, with all their rows, under labels that no other process uses."
            )
    if (total := sum(map(len, hashes))) < 2:
        raise DataError(
            f"Column {share.columns.subject!r} has {'only one subject' if total else 'no usable rows'} in "
            "all processes together. The model needs at least two subjects."
        )


def _as_text(label: Any) -> str:
    if isinstance(label, tuple):
        return repr(tuple(map(_as_text, label)))
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def _on_common_axis(cluster: Cluster, share: Observations, roles: dict[str, Any]) -> Observations:
    """Shares count days from 1970 at first. This moves them to the axis that one table would have got."""
    axes = [
        TimeAxis.from_dict(stored)
        for stored in cluster.gather_json("axis", share.axis.to_dict() if share.n_obs else None)
        if stored is not None
    ]
    if len(set(axes)) > 1:
        kinds = sorted({f"{axis.kind}s" + (f" in {axis.timezone}" if axis.timezone else "") for axis in axes})
        raise DataError(
            f"Column {share.columns.time!r} holds {' in one process and '.join(kinds[:2])} in another. "
            "Convert it to one kind of time, in one time zone."
        )
    if axes[0].kind == "number":
        return replace(share, axis=axes[0])
    absolute = replace(axes[0], since_first=False)
    time = share.time if share.first_visit is None else share.time + share.first_visit[share.subject]
    times = pd.Index(absolute.decode(time))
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
    notes = [note for note in share.notes if note != share.axis.describe()]
    return replace(
        share, axis=axis, time=time, first_visit=first_visit, notes=(*notes, *filter(None, [axis.describe()]))
    )
