"""Several devices and several processes give the single-device result.

JAX's CPU collectives listen on the address of the host's name, which cannot be set. So the processes run in
a network namespace that has only loopback, and these tests are skipped where none can be made.
"""

import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from device_cases import FIRST_SHARE, SIZES, registry, results
from device_worker import ACCELERATED, SHARDED

import jaxmixed as jm

pytestmark = pytest.mark.timeout(900)

LOOPBACK_ONLY = ["sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
CASES = [
    *SHARDED,
    "groups",
    "groups smooth",
    "transforms",
    "auto transform",
    "knots",
    "visits",
    "period",
    "dates",
    "since first",
    "parts",
    "one subject",
    "empty",
    "all dropped",
    "within select",
    "within dates",
    "empty within dates",
]


def isolation():
    for unshare in (["unshare", "--net"], ["unshare", "--net", "--map-root-user"]):
        try:
            if subprocess.run([*unshare, *LOOPBACK_ONLY, "true"], capture_output=True).returncode == 0:
                return [*unshare, *LOOPBACK_ONLY]
        except FileNotFoundError:
            break
    return pytest.skip("needs `unshare --net` and `ip`, to keep the processes' traffic on loopback")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """One launch serves every test: process 0 has four devices, and process 1 has one and dies at the end."""
    folder = tmp_path_factory.mktemp("devices")
    command = [*isolation(), sys.executable, str(Path(__file__).with_name("device_worker.py")), str(folder)]
    paths = os.pathsep.join(sys.path)  # with the tests' shared cases
    log = subprocess.run(
        command, capture_output=True, text=True, timeout=820, env=os.environ | {"PYTHONPATH": paths}
    ).stderr

    def read(name):
        assert (folder / f"{name}.json").exists(), log
        return json.loads((folder / f"{name}.json").read_text())

    read.log = log
    return read


@pytest.fixture(scope="module")
def single():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.FitWarning)
        return results(lambda frame, _: frame, None)


def assert_same(found, expected):
    assert found["text"] == expected["text"] and found["converged"]
    for name in expected.keys() - {"text", "converged"}:
        size = np.max(np.abs(expected[name]), initial=0)
        np.testing.assert_allclose(found[name], expected[name], rtol=0, atol=1e-8 * size, err_msg=name)


@pytest.mark.parametrize("case", [*SHARDED, "counts"])
def test_four_devices(run, single, case):
    assert_same(run("sharded0")[case], single[case])


@pytest.mark.parametrize("case", CASES)
def test_two_processes(run, single, case):
    assert_same(run("processes0")[case], single[case])
    assert run("processes0")[case] == run("processes1")[case]


@pytest.mark.parametrize("case", ACCELERATED)
def test_two_processes_under_the_accelerator_plan(run, single, case):
    assert_same(run("accelerated0")[case], single[case])
    assert run("accelerated0")[case] == run("accelerated1")[case]


def test_fitted_values_are_those_of_the_own_share(run):
    data = registry()
    fitted, first = np.asarray(jm.fit(data, **SIZES).fitted), data["subject"] < FIRST_SHARE
    np.testing.assert_allclose(run("own0")["fitted"], fitted[first], rtol=1e-8)
    np.testing.assert_allclose(run("own1")["fitted"], fitted[~first], rtol=1e-8)
    assert (run("own0")["rows"], run("own1")["rows"]) == (0, len(data))


@pytest.mark.parametrize(
    ("case", "kind", "text"),
    [
        ("text in one", "DataError", "'high'"),
        ("bad row in one", "DataError", "log(weight) is not finite"),
        ("bug in one", "", "the disk is gone"),
        ("shared subject", "DataError", "has rows in processes 0 and 1"),
        ("days apart", "DataError", "has rows in processes 0 and 1"),
        ("one day each", "DataError", "has two curves"),
        ("family", "DataError", "run in one process"),
        ("kinds of time", "DataError", "datetimes in one process and numbers in another"),
        ("category order", "DataError", "same categories"),
        ("no rows", "DataError", "no usable rows"),
        ("degree", "DataError", "degree is 2 in process 0 but 3 in process 1"),
        ("size", "DataError", "same arguments"),
        ("strength", "DataError", "same arguments"),
        ("step limit", "DataError", "max_steps is 2 in process 0 but 3"),
        ("default", "", "only this process's rows"),
        ("afterwards", "150 subjects", ""),
    ],
)
def test_both_processes_are_told(run, case, kind, text):
    for process in (0, 1):
        outcome = run(f"outcomes{process}")[case]
        assert outcome.startswith(kind) and text in outcome


def test_a_process_left_out_of_devices_is_refused(run):
    assert run("outcomes0")["left out"].startswith(f"{FIRST_SHARE} subjects")
    assert "no device of this process" in run("outcomes1")["left out"]


def test_the_survivor_fails_when_a_process_dies(run):
    survivor, dead = run("exits")  # written only if both ended by themselves within the launcher's limit
    assert dead == 9 and survivor != 0
    assert "Lost contact with another process" in run.log


@pytest.mark.parametrize("devices", [[], "cpu", [0], 2 * [None]])
def test_refuses_what_is_no_list_of_devices(devices):
    with pytest.raises(jm.DataError, match="distinct JAX devices"):
        jm.fit(registry(), **SIZES, devices=devices)


def test_refuses_a_repeated_device():
    with pytest.raises(jm.DataError, match="distinct JAX devices"):
        jm.fit(registry(), **SIZES, devices=2 * jax.devices())
