import numpy as np
import pytest
from faulty_data import VISITS, days, said_of_fit, study, with_reused_labels


@pytest.mark.parametrize("times", [VISITS, 6])
@pytest.mark.parametrize("options", [{}, {"varying": "arm"}])
def test_reused_labels_are_found_and_the_remedy_works(times, options):
    data = with_reused_labels(study(60, times))
    assert "subject=['arm', 'subject']" in said_of_fit(data, **options)["reused_labels"]
    assert not said_of_fit(data, subject=["arm", "subject"], **options)


def test_the_group_is_named_rather_than_what_goes_with_it():
    data = with_reused_labels(study().assign(age=lambda rows: 20 + rows.subject))
    assert "'arm'" in said_of_fit(data)["reused_labels"]


def test_days_are_found_where_no_time_repeats():
    data = days()
    data["time"] += np.random.default_rng(2).uniform(0, 0.3, len(data))
    assert "within='day'" in said_of_fit(data)["several_series"]


@pytest.mark.parametrize("clock_restarts", [False, True])
def test_a_crossover_is_sound(clock_restarts):
    data = study(replicates=2) if clock_restarts else study(times=np.arange(12) / 1.1)
    period = data.index % 2 if clock_restarts else data.time > 5
    data["drug"] = (period + data.subject) % 2 == 0
    data["value"] += 5 * data.drug * np.sin(data.time / 3)
    assert not said_of_fit(data, varying="drug")


def test_other_columns_are_sound_even_if_made_from_the_values():
    data, rng = study(times=10), np.random.default_rng(3)
    data["value"] += (noise := rng.normal(0, 2, len(data)))
    data = data.assign(high=data.value > 28, up=noise > 0, smokes=rng.random(len(data)) < 0.5)
    assert not said_of_fit(data.assign(lists=[[k] for k in range(len(data))], empty=None))
