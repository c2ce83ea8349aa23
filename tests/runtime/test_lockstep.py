"""Teams share their round trips, and neither an error nor a lock leaves a member waiting."""

import threading

import pytest

from jaxmixed.runtime import lockstep
from jaxmixed.runtime.lockstep import fetch_together, lockstep_map


@pytest.fixture
def patient(monkeypatch):
    monkeypatch.setattr(lockstep, "PATIENCE", 200)


def test_members_share_a_call_for_as_long_as_they_work(patient):
    sizes = []

    def double(items):
        sizes.append(len(items))
        return [2 * item for item in items]

    def power(exponent):
        value = 1
        for _ in range(exponent):
            value = fetch_together(double, value)
        return value

    exponents = [3, 0, 1, 2, 3, 1, 1, 1, 2, 1]
    assert list(lockstep_map(power, exponents)) == [2**exponent for exponent in exponents]
    assert sizes == [7, 3, 2, 2, 1]  # a team of eight, then one of two


def test_a_failing_member_does_not_hold_up_the_others(patient):
    finished = []

    def work(number):
        finished.append(lockstep.fetch(6 // number))

    with pytest.raises(ZeroDivisionError):
        list(lockstep_map(work, [1, 2, 0]))
    assert sorted(finished) == [3, 6]


def test_a_failing_launch_is_raised_in_every_member(patient):
    def launch(items):
        raise MemoryError("no room")

    def work(number):
        with pytest.raises(MemoryError) as raised:
            fetch_together(launch, number)
        return str(raised.value)

    assert list(lockstep_map(work, range(3))) == 3 * ["no room"]


def test_members_may_fetch_while_they_hold_a_common_lock(monkeypatch):
    monkeypatch.setattr(lockstep, "PATIENCE", 0.01)
    lock = threading.Lock()

    def work(number):
        with lock:
            return lockstep.fetch(lockstep.fetch(number) + 1)

    assert list(lockstep_map(work, range(4))) == [1, 2, 3, 4]
