"""Kenward–Roger and Satterthwaite for groups with their own Γ and noise, by dense algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

import jaxmixed as jm


@pytest.fixture(scope="module")
def case():
    rng, subject = np.random.default_rng(3), np.repeat(np.arange(26), 5)
    arm, time = (subject >= 10).astype(int), rng.random(130)
    time[[0, -1]] = 0, 1
    lines = np.c_[1 - time, time]
    value = (1 + 2 * arm) * np.sum(rng.normal(size=(26, 2))[subject] * lines, axis=1)
    value += np.where(arm, 0.6, 0.25) * rng.normal(size=130)
    covariates = pd.DataFrame(rng.normal(size=(130, 6)), columns=list("uvwxyz"))
    rows = covariates.assign(subject=subject, time=time, value=value, arm=np.array(["a", "b"])[arm])
    formulas = dict(varying="arm", covariates=list(covariates), spread_by="arm")
    fit = jm.fit(rows, **formulas, mean_basis=2, random_basis=2, reml=True)
    changes, total = [], 0
    for code, name in enumerate("ab"):
        own = (lines * (arm == code)[:, None]).reshape(26, 5, 2)
        units = np.array([[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]])
        of_group = [*(block_diag(*(own @ unit @ own.mT)) for unit in units), np.diag(1.0 * (arm == code))]
        cov, (noise,) = (
            fit.covariance([0, 1], at={"arm": name}).covariance,
            fit.noise_variance([0], at={"arm": name}),
        )
        total = total + np.tensordot([*cov[np.triu_indices(2)], noise], of_group, 1)
        changes += of_group
    design = np.c_[lines, lines * arm[:, None], covariates]
    return fit, design, value, np.linalg.inv(total), np.array(changes)


@pytest.mark.parametrize("method", ["kenward-roger", "satterthwaite"])
def test_a_contrast(case, method):
    fit, design, value, inverse, changes = case
    assert not fit.singular
    solved, contrast = inverse @ design, np.eye(10)[3]
    cov = np.linalg.inv(design.T @ solved)
    rest = inverse - solved @ cov @ solved.T
    information = np.einsum("rab,sba->rs", rest @ changes, rest @ changes) / 2
    if method == "satterthwaite":  # the observed information
        moved = changes @ rest @ value
        information = moved @ rest @ moved.T - information
    errors, moved = np.linalg.inv(information), changes @ solved @ cov @ contrast
    gradient, variance = moved @ solved @ cov @ contrast, contrast @ cov @ contrast
    excess = 2 * np.sum(errors * (moved @ rest @ moved.T)) * (method == "kenward-roger")
    found = fit.contrast("arm", times=[1], method=method).iloc[0]
    assert found.se**2 == pytest.approx(variance + excess, rel=1e-6)
    assert found.df == pytest.approx(2 * variance**2 / (gradient @ errors @ gradient), rel=1e-5)
