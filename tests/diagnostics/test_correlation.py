import numpy as np
from faulty_data import said_of_fit, study

DENSE = np.linspace(0, 10, 30)


def test_too_small_a_basis_is_named_as_the_cause():
    data = study(times=DENSE)
    data["value"] += 2 * np.sin(2 * data.time)
    assert "raise mean_basis (now 5)" in said_of_fit(data)["correlated_residuals"]
    assert not said_of_fit(data, mean_basis=14)


def test_a_significant_but_slight_correlation_is_let_pass():
    data = study(100, DENSE)
    noise = np.random.default_rng(1).normal(0, 2, len(data) + 1)
    assert not said_of_fit(data.assign(value=data.value + noise[1:] + 0.4 * noise[:-1]))


def test_one_wild_row_is_no_correlation():
    data = study(times=DENSE)
    data.loc[45, "value"] *= 100
    assert "correlated_residuals" not in said_of_fit(data)


def test_replicates_of_one_sample_are_found_and_the_remedy_works():
    data = study(times=np.arange(11.0), replicates=3)
    data["value"] += np.random.default_rng(1).normal(size=len(data) // 3).repeat(3)
    assert "average them" in said_of_fit(data)["correlated_replicates"]
    assert not said_of_fit(data.groupby(["subject", "time"], as_index=False).mean())
