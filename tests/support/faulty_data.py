"""A sound study that the tests of `diagnosis` spoil, and what the checks then say."""

import numpy as np
import pandas as pd

import jaxmixed as jm
from jaxmixed.api.fit import record_of
from jaxmixed.data.prepare import observe
from jaxmixed.diagnostics.running import notes_on_data
from jaxmixed.notes import Severity
from jaxmixed.runtime.cluster import Cluster

SIZES = {"mean_basis": 5, "random_basis": 4}
VISITS = np.arange(0.0, 11, 2)


def study(n=40, times=VISITS, replicates=1, spread=1.0, seed=0):
    """`times` is a schedule for all, or a number of random times. `spread` may differ by subject."""
    rng = np.random.default_rng(seed)
    time = rng.uniform(0, 10, (n, times)) if np.isscalar(times) else np.tile(times, (n, 1))
    time = time.repeat(replicates, axis=1)
    level, slope, wave = rng.normal(0, [2, 0.3, 1], (n, 3)).T[..., None]
    own = level + slope * time + wave * np.cos(time / 2) + rng.normal(0, 0.5, time.shape)
    value = 20 + time + 5 * np.sin(time / 3) + np.reshape(spread, (-1, 1)) * own
    return pd.DataFrame(
        {"subject": np.arange(n).repeat(time.shape[1]), "time": time.ravel(), "value": value.ravel()}
    )


def days(n=20, n_days=4):
    """Each day of each subject has a level of its own."""
    data = study(n, np.linspace(0, 10, 24), n_days).assign(day=lambda rows: rows.index % n_days)
    levels = np.random.default_rng(1).normal(0, 1, (n, n_days))
    return data.assign(value=data.value + levels[data.subject, data.day])


def with_reused_labels(data):
    half = data.subject.nunique() // 2
    return data.assign(arm=np.where(data.subject < half, "a", "b"), subject=data.subject % half)


def said_of_data(data):
    """Before any fit: each note by its code."""
    return {note.code: note for note in notes_on_data(observe(data), Cluster(), periodic=False)}


def said_of_fit(data, **options):
    notes = record_of(jm.fit(data, **SIZES | options)).notes
    return {note.code: note for note in notes if note.severity is not Severity.REMARK}
