import numpy as np
import pytest
from faulty_data import days, said_of_fit, study, with_reused_labels

import jaxmixed as jm


@pytest.mark.parametrize("n_days", [2, 4])
def test_days_are_found_in_shuffled_rows_without_their_column(n_days):
    note = said_of_fit(days(30, n_days).drop(columns="day").sample(frac=1, random_state=0))["several_series"]
    assert "Times repeat" in note and "correlat" in note


def test_the_subjects_scales_of_smooth_do_not_hide_them():
    with pytest.warns(jm.FitWarning, match="Times repeat"):
        jm.smooth(days().drop(columns="day"))


def test_reused_labels_are_found_without_their_column():
    data = with_reused_labels(study(60)).drop(columns="arm")
    assert "labels start again" in said_of_fit(data)["several_series"]


@pytest.mark.parametrize("replicates", [2, 8])
def test_replicates_are_sound_whatever_their_noise(replicates):
    data, rng = study(replicates=replicates), np.random.default_rng(1)
    own_scale = rng.lognormal(0, 0.7, 40)[data.subject]
    for noise in (0, rng.uniform(-4, 4, len(data)), own_scale * rng.normal(size=len(data))):
        assert "several_series" not in said_of_fit(data.assign(value=data.value + noise))
    assert not said_of_fit(data.round())
