"""basis="visits" against R's mmrm on its bcva_data: 1,000 patients, 10 visits. Warm, as ratios in one run.

It needs an Rscript with mmrm and emmeans. Each time is the least of the repeats, from table to result.
"""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

import pandas as pd
from markdown_table import print_table

import jaxmixed as jm

MODEL = dict(subject="USUBJID", time="VISITN", value="BCVA_CHG", varying="ARMCD", covariates="RACE + BCVA_BL")


def timed(job, repeats):
    """CPU seconds, seconds by the clock, and the result."""
    result, times = job(), []
    for _ in range(repeats):
        cpu, clock = time.process_time(), time.perf_counter()
        job()
        times.append((time.process_time() - cpu, time.perf_counter() - clock))
    return *map(min, zip(*times, strict=True)), result


def main(rscript, repeats):
    with tempfile.TemporaryDirectory() as folder:
        command = [rscript, Path(__file__).with_suffix(".R"), path := Path(folder, "bcva.csv"), str(repeats)]
        theirs = [list(map(float, line.split())) for line in subprocess.check_output(command).splitlines()]
        rows = pd.read_csv(path)

    def fit():
        return jm.fit(rows, **MODEL, basis="visits", reml=True)

    jobs = {
        "REML fit": lambda: fit().loglik,
        "with Kenward–Roger contrasts": lambda: fit().contrast("ARMCD", method="kenward-roger").se.iloc[-1],
    }
    table = {}
    for (name, job), (cpu, clock, expected) in zip(jobs.items(), theirs, strict=True):
        own_cpu, own_clock, result = timed(job, repeats)
        assert abs(result / expected - 1) < 1e-4, (name, result, expected)
        table[name] = own_cpu, cpu, cpu / own_cpu, clock / own_clock
    formats = {"jaxmixed, CPU s": ".2f", "mmrm, CPU s": ".2f", "ratio": ".0f", "ratio by the clock": ".0f"}
    print_table(pd.DataFrame(table, index=list(formats)).T.rename_axis("job"), formats)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rscript", default="Rscript")
    parser.add_argument("--repeats", type=int, default=3)
    main(**vars(parser.parse_args()))
