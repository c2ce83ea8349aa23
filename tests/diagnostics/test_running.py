import numpy as np
import pandas as pd
import pytest
from faulty_data import SIZES, days, said_of_data, said_of_fit, study, with_reused_labels

import jaxmixed as jm
from jaxmixed.data.prepare import observe
from jaxmixed.diagnostics.sample import MOST_ROWS, SampledRows


@pytest.mark.parametrize("entry", [jm.fit, jm.select, jm.smooth])
def test_every_entry_point_warns_once_and_keeps_the_note(entry, tmp_path):
    with_reused_labels(study()).to_csv(tmp_path / "visits.csv", index=False)
    with pytest.warns(jm.FitWarning) as caught:
        result = entry(tmp_path / "visits.csv", **SIZES)
    (said,) = (str(warning.message) for warning in caught if "reused" in str(warning.message))
    assert said in getattr(result, "best", result).notes


@pytest.mark.parametrize("data", [days(), days().drop(columns="day"), with_reused_labels(study(times=8))])
def test_findings_do_not_depend_on_row_order_or_units(data):
    other = data.sample(frac=1, random_state=0).assign(time=data.time * 3600 + 1e6, value=data.value / 1e6)
    assert said_of_fit(other) == said_of_fit(data) != {}


def test_dropped_rows_do_not_shift_the_other_columns():
    data = with_reused_labels(study()).sample(frac=1, random_state=0)
    assert "reused_labels" in said_of_fit(data.assign(value=data.value.mask(np.arange(len(data)) < 3)))


def test_sound_studies_draw_nothing():
    for seed in range(10):
        data = study(24, 8, seed=seed).assign(arm=lambda rows: rows.subject % 3)
        assert not said_of_fit(data, varying="C(arm)")


def test_a_large_study_is_sampled_by_whole_subjects():
    data = study(5000)
    rows = SampledRows.of(observe(data))
    assert 0.9 * MOST_ROWS < len(rows.time) <= MOST_ROWS and set(np.bincount(rows.subject)) == {6}
    assert (
        "About 9% of the rows"
        in said_of_data(pd.concat([data, data[data.subject >= 4500]]))["duplicated_rows"]
    )
    assert "far_time" in said_of_data(data.assign(time=data.time.mask(data.index == 1234, 2010)))
