import numpy as np
import pandas as pd
import pytest
from faulty_data import study

import jaxmixed as jm


def test_z_scores_do_not_depend_on_the_origin_of_time_or_of_the_values():
    found = []
    for origin in (0, 1.7e9):
        data = study()
        data = data.assign(time=data.time + origin, value=data.value + origin / 100)
        fit, new = jm.fit(data, mean_basis=4, random_basis=2), data[data.subject == 3].assign(subject=99)
        # The history has been through a file, which keeps 15 digits.
        history = new.assign(value=pd.to_numeric(new.value.map("{:.15g}".format)))
        found.append(fit.z_scores(new, history=history).z.to_numpy())
        earlier = [fit.z_scores(new[k : k + 1], history=new[:k]).z.iloc[0] for k in range(1, 6)]
        assert found[-1][1:] == pytest.approx(earlier, abs=1e-4)
    assert np.allclose(*found, atol=1e-3)
