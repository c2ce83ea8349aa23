"""`fit` and `select` give what an earlier release gave."""

import json
from pathlib import Path

import numpy as np
import pytest
from pinned_cases import CASES, results

PINNED = json.loads((Path(__file__).parents[1] / "fixtures" / "pinned.json").read_text())


@pytest.mark.parametrize("name", CASES)
def test_results_are_those_of_the_release(name):
    found, pinned = results(name), PINNED[name]
    # A family's maximum is sought only to 1e-7 a subject, which leaves its estimates fewer digits.
    loglik, relative = (1e-5, 2e-3) if "family" in CASES[name][2] else (1e-6, 1e-6)
    np.testing.assert_allclose(found.pop("logliks"), pinned["logliks"], rtol=0, atol=loglik)
    for key, values in found.items():
        np.testing.assert_allclose(values, pinned[key], rtol=relative, err_msg=key)
