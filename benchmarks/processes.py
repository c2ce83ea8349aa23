"""Runs a command to its end or to a time limit, and measures it from outside."""

import os
import subprocess
import tempfile
import threading
import time
from typing import NamedTuple


class Run(NamedTuple):
    output: str
    seconds: float
    megabytes: float  # peak resident memory
    finished: bool


def measure(command, limit=3600.0, **environment):
    # Linux counts a parent's memory at the fork in the child's peak, so callers must stay small.
    with tempfile.TemporaryFile("w+") as output:
        started = time.perf_counter()
        process = subprocess.Popen(list(map(str, command)), stdout=output, env=os.environ | environment)
        timer = threading.Timer(limit, process.kill)
        timer.start()
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        timer.cancel()
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode and seconds < limit:
            raise SystemExit(f"{command[:4]} failed with status {process.returncode}.")
        output.seek(0)
        return Run(output.read(), seconds, usage.ru_maxrss / 1024, process.returncode == 0)
