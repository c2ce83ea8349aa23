"""The built-in noise models."""

from dataclasses import replace

import numpy as np
from designs import assert_close

from jaxmixed.model.basis import BSplineBasis
from jaxmixed.model.noise import ChangingNoise
from jaxmixed.model.rows import Schedule


def test_changing_noise_is_level_beyond_the_domain_and_divided_by_the_weight():
    noise = ChangingNoise(BSplineBasis(2, 0, 1, degree=1), np.log([1.0, 4.0]), dof=1.0)
    rows = replace(Schedule.at(np.array([-1, 0.5, 1, 2])), weights=np.array([1, 1, 2, 1.0]))
    assert_close(noise.variance(3.0, rows), [3, 6, 6, 12], 1e-14)
