import numpy as np
import pandas as pd
import pytest

from jaxmixed.api.opening import open_study
from jaxmixed.model.basis import BSplineBasis
from jaxmixed.model.clock import Clock
from jaxmixed.selection.clocks import candidate_clocks, rank_clock

DAYS = np.array([0, 1, 2, 3, 7, 14, 28, 90, 180, 365.0])
ROLES = dict(
    subject=None, time=None, value=None, weights=None, time_unit=None, since_first=False, dayfirst=None
)


def study_of(times, shuffle=False, **options):
    """`times` has a row for each subject."""
    subject = np.repeat(np.arange(len(times)), times.shape[1])
    table = pd.DataFrame(dict(subject=subject, time=times.ravel(), value=np.sin(np.arange(times.size))))
    table = table.sample(frac=1, random_state=0) if shuffle else table
    absent = dict(covariates=None, varying=None, devices=None, domain=None)
    return open_study(table, **absent, **ROLES, **options, auto_knots=True)


def test_a_clock_spaces_its_knots_evenly_and_continues_its_end_pieces():
    clock = Clock.through(0, 10, (1, 2, 4))
    times, readings = [-1, 0, 1, 3, 10, 16], [-0.25, 0, 0.25, 0.625, 1, 1.25]
    np.testing.assert_allclose(clock(times), readings)
    np.testing.assert_allclose(clock.times_at(readings), times)
    assert clock.interior_knots(4) == (1, 2, 4)
    assert Clock.linear(0, 10).is_linear and not clock.is_linear


def test_the_rank_clock_is_the_mean_ramp_in_any_order_and_unit():
    times = np.sort(np.random.default_rng(0).exponential(size=(30, 5)), axis=1)
    clock = rank_clock(study_of(times))
    ramps = np.mean([np.interp(clock.times, own, np.linspace(0, 1, 5)) for own in times], axis=0)
    np.testing.assert_allclose(clock.readings, ramps, atol=2e-6)
    assert (np.diff(clock.readings) > 0).all()
    other = rank_clock(study_of(1e3 * times + 5, shuffle=True))
    np.testing.assert_allclose(other(1e3 * times + 5), clock(times), atol=1e-9)


def test_on_a_cycle_the_night_is_one_gap():
    hours = np.tile([6.0, 33, 12, 66], (4, 1))
    clock = rank_clock(study_of(hours, period=24))
    np.testing.assert_allclose(clock([6, 9, 12, 18, 24]), [1 / 8, 3 / 8, 5 / 8, 7 / 8, 1], atol=2e-3)


@pytest.mark.parametrize(
    ("schedule", "options", "linear"),
    [
        (DAYS, dict(knots="auto"), [True, False, False]),
        (DAYS, dict(knots="auto", period=400), [True, False]),
        (np.arange(8.0), dict(knots="auto"), [True]),
        (DAYS, dict(knots="equal"), [True]),
        (DAYS, dict(knots="visits"), [False]),
        (DAYS, dict(knots=[3, 28]), [False]),
    ],
)
def test_candidate_clocks(schedule, options, linear):
    study = study_of(np.tile(schedule, (5, 1)), **options)
    assert [clock.is_linear for clock in candidate_clocks(study)] == linear


def test_a_study_puts_knots_on_the_clock():
    times = np.tile(DAYS, (5, 1))
    assert study_of(times).basis(6) == BSplineBasis(6, 0, 365)
    assert study_of(times, knots=[28, 3, 365]).basis(6).knots == (3, 28)
    assert study_of(times).design(5, Clock.through(0, 365, (7,))).basis.knots == (7,)
    assert study_of(times, period=24).basis(4).knots == (6, 12, 18)
