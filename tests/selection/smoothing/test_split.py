"""The tuning of two levels, against dense algebra and its own finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from nested_cases import days

from jaxmixed.api.levels import Levels
from jaxmixed.api.opening import open_study
from jaxmixed.selection.smoothing.search import Search
from jaxmixed.selection.smoothing.sketch import rough_mean, sketch_of, tuning_rows
from jaxmixed.selection.smoothing.split import Split

ROLES = dict.fromkeys(("subject", "time", "value", "covariates", "devices", "domain", "dayfirst"))


@pytest.fixture(scope="module")
def split():
    study = open_study(
        days(), **ROLES, varying="arm", weights="weight", since_first=False, levels=Levels("day")
    )
    rows = tuning_rows(study, None)
    sketch = sketch_of(study, rows, rough_mean(rows, study.basis(6), study.cluster, False), None)
    pooled = Search(study, sketch, [study.clock], [6], [5], "smooth", True).first()
    return replace(Split.of(pooled, study.basis(4)), noise_shift=0.3), pooled


def test_the_cost_is_the_dense_deviance_and_the_priors(split):
    (outer, inner), pooled, rows = split[0].levels, split[1], split[1].layout.sketch.rows
    of_subjects, of_days = (level.layout.random(rows.time) @ level.cov_factor for level in (outer, inner))
    scales, noise = pooled.scales.values[rows.subject], pooled.sweep.row_var
    cov = (
        of_days @ of_days.T * (rows.subject[:, None] == rows.subject) + np.diag(noise * np.exp(0.3))
    ) * scales
    cov += of_subjects @ of_subjects.T * (rows.owner[:, None] == rows.owner)
    columns = np.vstack(
        [
            np.column_stack([inner.layout.mean(rows.time, rows.covariates), rows.value]),
            inner.layout.height_row,
        ]
    )
    mean, values = columns[:, :-1] @ inner.mean_factor, columns[:, -1]
    cov = np.pad(cov, (0, 1)) + np.diag(np.arange(len(values)) == len(cov)) + mean @ mean.T
    deviance = (
        np.linalg.slogdet(cov)[1] - np.log(scales * noise).sum() + values @ np.linalg.solve(cov, values)
    )
    priors = 2 * np.sum(inner.structure**2) + np.sum(inner.curves**2) + 0.3**2
    assert split[0].cost == pytest.approx(deviance + priors, abs=1e-4)


@pytest.mark.parametrize("free", [False, True])
def test_the_cost_falls_as_its_gradient_says(split, free):
    guess = split[0].freed()[0] if free else split[0]
    blocks, rng = [guess.variance_slopes(), *guess.curve_slopes()], np.random.default_rng(1)
    for number, (gradient, curvature) in enumerate(blocks):
        steps = [1e-4 * rng.normal(size=len(g)) * (k == number) for k, (g, _) in enumerate(blocks)]
        up, down = (
            guess.moved(sign * steps[0], [sign * s for s in steps[1:]], guess.scales).cost for sign in (1, -1)
        )
        assert (up - down) / 2 == pytest.approx(gradient @ steps[number], rel=1e-3)
        assert np.linalg.eigvalsh(curvature)[0] > 0
