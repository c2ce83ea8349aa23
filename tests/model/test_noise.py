"""A noise model is all that weights the rows."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from designs import assert_close
from use_cases import SIZES, study

import jaxmixed as jm
from jaxmixed.api.fit import record_of
from jaxmixed.estimation.fitted.making import refit
from jaxmixed.model.basis import BSplineBasis
from jaxmixed.model.noise import ChangingNoise, Noise
from jaxmixed.model.rows import Schedule


def test_changing_noise_is_level_beyond_the_domain_and_divided_by_the_weight():
    noise = ChangingNoise(BSplineBasis(2, 0, 1, degree=1), np.log([1.0, 4.0]), dof=1.0)
    rows = replace(Schedule.at(np.array([-1, 0.5, 1, 2])), weights=np.array([1, 1, 2, 1.0]))
    assert_close(noise.variance(3.0, rows), [3, 6, 6, 12], 1e-14)


@dataclass(frozen=True)
class NoisyLate(Noise):
    kind = "noisy_late"
    dof = 0

    def precision(self, rows):
        return 1 / (1 + rows.time)


def test_a_new_noise_model_acts_everywhere_as_the_same_weights_do(tmp_path):
    data = study().assign(w=lambda rows: 1 / (1 + rows.time))
    weighted = jm.fit(data, **SIZES, varying="arm", weights="w")
    plain = record_of(jm.fit(data, **SIZES, varying="arm"))
    jm.Fit(refit(replace(plain, model=replace(plain.model, noise=NoisyLate())), plain.data)).save(
        tmp_path / "m"
    )
    own = jm.load(tmp_path / "m")

    for name in ("loglik", "bic_i_scaled", "gic", "caic"):
        assert getattr(own, name) == pytest.approx(getattr(weighted, name), abs=1e-5)
    for result in (
        lambda fit: fit.predict(data, data.head(20), interval="observation")[["estimate", "upper"]],
        lambda fit: fit.test(),
        lambda fit: fit.influence().sort_index(),
        lambda fit: fit.simulate(seed=0).value,
    ):
        assert_close(result(own), result(weighted), 1e-6)
