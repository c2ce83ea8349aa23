"""From the user's data and the options that all entry points share to a `Study`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxmixed import checks
from jaxmixed.api.levels import ONE_LEVEL, Levels, note_on_overlap
from jaxmixed.api.responses import PLAIN, Outcome
from jaxmixed.api.shares import observe_share
from jaxmixed.api.spreading import named_spread, spread_column
from jaxmixed.api.timeline import (
    check_timeline,
    note_on_implied_period,
    read_domain,
    read_knots,
    read_period,
)
from jaxmixed.data.observations import Observations
from jaxmixed.data.prepare import observe
from jaxmixed.data.readers.frames import as_frame, is_matrix
from jaxmixed.diagnostics.running import notes_on_data
from jaxmixed.errors import DataError, warn_user
from jaxmixed.model.basis import BASES
from jaxmixed.model.limits import MAX_DEGREE
from jaxmixed.model.rows import covariate_frame
from jaxmixed.notes import Note, warn_of
from jaxmixed.runtime.cluster import Cluster
from jaxmixed.selection.study import Study

if TYPE_CHECKING:
    from jaxmixed.data.formula.encoding import Encoding

_OWN_ROWS_ONLY = (
    "JAX runs on several processes, but without devices this fit uses only this process's rows. Give "
    "devices=jax.devices() for one fit to the rows of all, or devices=jax.local_devices() for a fit each."
)


def open_study(
    data: Any,
    *,
    covariates: Any,
    varying: Any,
    devices: Sequence[Any] | None,
    domain: Any,
    basis: str = "bspline",
    degree: int = 3,
    knots: Any = "equal",
    period: Any = None,
    auto_knots: bool = False,
    outcome: Outcome = PLAIN,
    levels: Levels = ONE_LEVEL,
    spread_by: Any = None,
    **roles: Any,
) -> Study:
    """Reads the data into a study. `roles` are the arguments of `observe`: the columns, and how to read time.

    `auto_knots` says that the caller can choose among clocks, and so accepts knots="auto".
    """
    checks.choice("basis", basis, BASES)
    checks.integer("degree", degree, 0, MAX_DEGREE)
    check_timeline(basis, knots, period, auto_knots)
    checks.flag("since_first", roles["since_first"])
    if roles["dayfirst"] is not None:
        roles["dayfirst"] = checks.flag("dayfirst", roles["dayfirst"])
    cluster = Cluster.of(devices)
    if cluster.distributed and outcome.approximate:
        raise DataError("family= and censored= run in one process. Give devices=jax.local_devices().")
    if devices is None and jax.distributed.is_initialized() and jax.process_count() > 1:
        warn_user(_OWN_ROWS_ONLY)
    table = None
    if data is not None and not is_matrix(data):
        subject = "subject" if roles["subject"] is None else roles["subject"]
        labels = (subject,) if levels.within in (None, roles["time"] or "time") else (subject, levels.within)
        local = period is not None
        data = table = as_frame(data, text_columns=labels, keep_offsets=local, dayfirst=roles["dayfirst"])
    table, of_outcome = outcome.with_columns(table)
    roles |= of_outcome | {"periodic": period is not None}
    roles |= levels.roles(table, period, roles)
    by = spread_column(spread_by, table)
    observations, encoding = _read(cluster, data if table is None else table, covariates, varying, by, roles)
    spread = None if by is None else named_spread(observations, by, cluster)
    response = outcome.response(observations, table, cluster)
    notes = notes_on_data(observations, cluster, periodic=period is not None)
    if cluster.gather(bool(no_overlap := note_on_overlap(observations, period))).all():
        notes += no_overlap
    warn_of(notes)
    observations = replace(observations, notes=(*observations.notes, *notes))
    ends = cluster.gather([observations.time.min(initial=np.inf), observations.time.max(initial=-np.inf)])
    time_range = float(ends[:, 0].min()), float(ends[:, 1].max())
    period = read_period(observations.axis, period)
    limits = read_domain(observations, levels.domain(observations.axis, domain, period), period, *time_range)
    if basis == "fourier" and period is None and domain is None:
        note = note_on_implied_period(observations, *limits)
        warn_of([note])
        observations = replace(observations, notes=(*observations.notes, note))
    knots = read_knots(observations.axis, knots, limits, period is not None, degree)
    n_dropped = int(cluster.sum(observations.n_dropped))
    return Study(
        observations, encoding, cluster, time_range, limits, basis, int(degree), n_dropped, knots, period,
        table, response, spread,
    )  # fmt: skip


def _read(
    cluster: Cluster, data: Any, covariates: Any, varying: Any, spread_by: Any, roles: dict[str, Any]
) -> tuple[Observations, Encoding | None]:
    used: tuple[str, ...] = ()
    if covariates is not None or varying is not None:
        from jaxmixed.data.formula.encoding import formula_columns

        if data is None or is_matrix(data):
            raise DataError(
                "covariates and varying name columns, and arrays have none. Make a table with from_wide or "
                "from_lists, and add the covariates to it."
            )
        used = formula_columns(covariates, varying, list(data.columns))
    read = used if spread_by is None or spread_by in used else (*used, spread_by)
    if cluster.distributed:
        observations = observe_share(cluster, data, read, **roles)
    else:
        observations = observe(data, **roles, covariates=read)
    if (frame := covariate_frame(observations)) is None or not used:
        return observations, None
    from jaxmixed.api.shared_encoding import learn_together
    from jaxmixed.data.formula.encoding import Encoding

    if cluster.distributed:
        encoding = learn_together(cluster, covariates, varying, frame, data)
    else:
        encoding = Encoding.learn(covariates, varying, frame)
    encoding = encoding.without_redundant(frame, cluster.gather)
    warn_of(encoding.notes)
    notes = [*encoding.notes, *([] if cluster.distributed else _notes_on_codes(encoding, frame))]
    return replace(observations, notes=(*observations.notes, *notes)), encoding


def _notes_on_codes(encoding: Encoding, frame: pd.DataFrame) -> list[Note]:
    return [
        Note(
            "numeric_codes",
            f"Column {name!r} enters as a number, with an equal effect for each step. If its few values name "
            f"groups, write C({name}) in the formula.",
        )
        for name in encoding.columns
        if name not in encoding.levels and _looks_like_codes(frame[name].to_numpy(dtype=np.float64))
    ]


def _looks_like_codes(values: np.ndarray) -> bool:
    """Whether the values count up from 0 or 1 to a few. Two codes fit alike as a number and as groups."""
    low, high = values.min(), values.max()
    return (
        low in (0, 1) and 2 <= high - low < 8 and np.array_equal(np.unique(values), np.arange(low, high + 1))
    )
