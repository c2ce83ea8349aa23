import numpy as np
import pandas as pd
import pytest
from faulty_data import said_of_data, study


def rounded(data, step):
    return data.assign(value=(data.value / step).round() * step) if step else data


@pytest.mark.parametrize(
    ("replicates", "step", "share"), [(1, 0, 0.03), (1, 0, 1), (1, 1, 0.5), (2, 0, 0.1), (2, 0.1, 0.5)]
)
def test_copies_are_found(replicates, step, share):
    data = rounded(study(replicates=replicates), step)
    merged = pd.concat([data, data.sample(frac=share, random_state=0)])
    assert "drop_duplicates(['subject', 'time', 'value'])" in said_of_data(merged)["duplicated_rows"]


@pytest.mark.parametrize("replicates", [2, 6])
@pytest.mark.parametrize("step", [0, 0.1, 1, 5])
@pytest.mark.parametrize("scale", [np.positive, np.log])
def test_rounded_replicates_are_not_copies(replicates, step, scale):
    data = rounded(study(replicates=replicates), step)
    assert not said_of_data(data.assign(value=scale(data.value)))


def test_replicates_may_tie_at_a_limit_or_a_fixed_baseline():
    data = study(replicates=2)
    assert not said_of_data(data.assign(value=data.value.clip(23, 31)))
    assert not said_of_data(data.assign(value=data.value.where(data.time > 0, 25)))


def test_one_copy_does_not_matter():
    data = study()
    assert not said_of_data(pd.concat([data, data[7:8]]))
