"""Nothing runs on a device that `devices=` leaves out. The devices are made in a process of their own."""

import json
import subprocess
import sys
import warnings
from functools import cache

import jax
import numpy as np
import pytest


def devices_used():
    """For each call, the numbers of the devices that JAX compiled for, ran on or sent arrays to."""
    jax.config.update("jax_num_cpu_devices", 3)
    from jax._src.interpreters import pxla

    import jaxmixed as jm

    warnings.simplefilter("ignore", jm.FitWarning)
    used, run, put = set(), pxla.ExecuteReplicated.__init__, pxla.batched_device_put

    def compiled(self, executable, *arguments, **settings):
        used.update(device.id for device in executable.local_devices())
        run(self, executable, *arguments, **settings)

    def placed(aval, sharding, arrays, devices, *arguments, **settings):
        used.update(device.id for device in devices)
        return put(aval, sharding, arrays, devices, *arguments, **settings)

    pxla.ExecuteReplicated.__init__, pxla.batched_device_put = compiled, placed
    table, on = jm.datasets.paper_simulation(n=12), {"devices": jax.devices()[2:]}
    counts = table.assign(value=np.round(np.exp(table["value"] / 8)))
    counts_fit = cache(lambda: jm.fit(counts, mean_basis=4, random_basis=1, family="poisson", **on))
    calls = {
        "smooth": lambda: jm.smooth(table, mean_basis=5, random_basis=4, **on),
        "counts": counts_fit,
        "later": lambda: counts_fit().predict(table[:2], history=counts[:9]),
        "default": lambda: jm.fit(table, mean_basis=5, random_basis=4),
    }
    found = {}
    for name, call in calls.items():
        used.clear()
        call()
        found[name] = sorted(used)
    return found


@pytest.mark.timeout(300)
def test_only_the_chosen_device_is_used():
    output = subprocess.run([sys.executable, __file__], capture_output=True, text=True)
    assert output.returncode == 0, output.stderr
    used = json.loads(output.stdout)
    assert used.pop("later") in ([], [2])  # what is compiled for that device already is not seen again
    assert used == {"smooth": [2], "counts": [2], "default": [0]}


if __name__ == "__main__":
    print(json.dumps(devices_used()))
