"""The checks on three shares, one of them empty. Threads stand in for the processes."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from threading import Barrier

import numpy as np
import pandas as pd
import pytest
from faulty_data import SIZES, days, study, with_reused_labels

import jaxmixed as jm
from jaxmixed.api.fit import record_of
from jaxmixed.diagnostics.running import diagnosed, notes_on_data
from jaxmixed.runtime.cluster import Cluster


def linked_clusters(n):
    barrier, posted = Barrier(n, timeout=60), [None] * n

    class Linked(Cluster):
        def gather_bytes(self, topic, message):
            posted[self.devices[0]] = topic, message
            barrier.wait()
            topics, messages = zip(*posted, strict=True)
            barrier.wait()
            assert len(set(topics)) == 1
            return list(messages)

    return [Linked((number,), tuple(range(n))) for number in range(n)]


def share_of(data, own):
    present, subject = np.unique(data.subject[own], return_inverse=True)
    covariates = None if data.covariates is None else data.covariates[own].reset_index(drop=True)
    rows = {"subject": subject, "time": data.time[own], "value": data.value[own], "covariates": covariates}
    return replace(data, labels=data.labels[present], **rows)


def unlike_groups():
    data = study(60, np.arange(21) / 2, spread=np.where(np.arange(60) < 10, 3, 1))
    data["arm"] = np.where(data.subject < 10, "a", "b")
    return data[(data.arm == "b") | (data.time <= 7)]


@pytest.mark.parametrize(
    ("table", "options", "codes"),
    [
        (study(), {}, set()),
        (pd.concat([study(), study()[:30]]), {}, {"duplicated_rows"}),
        (study().replace({"time": {10: -99}})[:-1], {}, {"far_time"}),
        (with_reused_labels(study()), {"varying": "arm"}, {"reused_labels"}),
        (days().drop(columns="day"), {}, {"several_series"}),
        (unlike_groups(), {"covariates": "arm"}, {"unequal_spread", "unequal_ranges"}),
    ],
)
def test_all_shares_say_the_same(table, options, codes):
    whole = record_of(jm.fit(table, **SIZES, **options, mean_penalty=1e-6))

    def notes(cluster, own):
        data = share_of(whole.data, own)
        found = tuple(notes_on_data(data, cluster, periodic=False))
        return diagnosed(replace(whole, data=data, cluster=cluster, notes=found), table[own]).notes

    subject = whole.data.subject
    with ThreadPoolExecutor(3) as pool:
        first, *others = pool.map(notes, linked_clusters(3), [subject < 0, subject < 8, subject >= 8])
    assert others == [first, first] and codes <= {note.code for note in first}
    assert bool(first) == bool(codes)
