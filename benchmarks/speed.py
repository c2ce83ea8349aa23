"""jaxmixed beside mixedlm-rs, lme4 and statsmodels: maximum likelihood on the same bases and data.

python benchmarks/speed.py [--only cd4 bone ...] [--cap 15] [--plot speed.png]

mixedlm-rs always runs to the end. lme4 and statsmodels are stopped after `--cap` seconds of each job.
"""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from processes import measure
from reference_data import FOLDER, NAMES, reference_table

HERE = Path(__file__).parent
# Every run of seven holds each size once, so a peer that is stopped early has done a fair sample.
GRID = [f"{4 + (j + k) % 7},{4 + 3 * j % 7}" for k in range(7) for j in range(7)]
COHORTS = (100, 1_000, 10_000)
JOBS = (*NAMES, "simulation", *(f"cohort-{n}" for n in COHORTS))
SIMULATE = (
    "import sys, jaxmixed as jm; "
    "jm.datasets.paper_simulation(100)[['subject', 'time', 'value']].to_csv(sys.argv[1], index=False)"
)
# mixedlm-rs is faster with one BLAS thread than with the default. It keeps its own threads.
PEER_SETTINGS = {"OPENBLAS_NUM_THREADS": "1"}


def write_table(job, path):
    """Returns the job's models."""
    if job.startswith("cohort"):
        measure([sys.executable, HERE / "cohort.py", job.split("-")[1], path])
        return ["5,8"]
    if job == "simulation":  # in a process of its own, since a peer's peak memory starts from this one's
        measure([sys.executable, "-c", SIMULATE, path])
    else:
        reference_table(job)[["subject", "time", "value"]].to_csv(path, index=False)
    return GRID


def parse(run):
    rows = [[float(word) for word in line.split()] for line in run.output.splitlines()]
    return pd.DataFrame(rows, columns=["mean", "random", "loglik", "seconds"]).set_index(["mean", "random"])


def run_job(job, path, cap):
    models, worker = write_table(job, path), [sys.executable, HERE / "speed_worker.py"]
    cold = sorted(
        (measure([*worker, "jaxmixed", path, 0, *models]) for _ in range(3)), key=lambda run: run.seconds
    )
    runs = {
        "jaxmixed": cold[1],
        "mixedlm-rs": measure([*worker, "mixedlm-rs", path, 0, *models], **PEER_SETTINGS),
    }
    if cap and shutil.which("Rscript"):
        runs["lme4"] = measure(["Rscript", HERE / "speed_worker.R", path, *models], cap)
    if cap:
        runs["statsmodels"] = measure([*worker, "statsmodels", path, 0, *models], cap, **PEER_SETTINGS)
    fits = {tool: parse(run) for tool, run in runs.items()}
    fits["jaxmixed"] = parse(measure([*worker, "jaxmixed", path, 7, *models]))
    if job == "cd4":
        smooth = parse(measure([*worker, "smooth", path, 5])).seconds.item()
        share = smooth / fits["mixedlm-rs"].seconds.sum()
        print(f"smooth on cd4, warm: {smooth:.2f} s, {share:.3f} of mixedlm-rs's 49 fits", flush=True)
    logliks = [table.loglik for table in fits.values() if len(table)]
    if job in NAMES:
        known = pd.read_csv(FOLDER / "best_loglik.csv").query("data == @job")
        logliks.append(known.set_index(["mean_basis", "random_basis"]).loglik.rename_axis(["mean", "random"]))
    best = pd.concat(logliks).groupby(level=[0, 1]).max()
    for tool, run in runs.items():
        done = fits[tool]
        warm = done.seconds.mean() * len(models) if len(done) else np.nan
        whole = run.seconds if run.finished else np.nan
        yield {
            "job": job,
            "tool": tool,
            "fits": f"{len(done)}/{len(models)}",
            "warm s": warm,
            "× warm": warm / fits["jaxmixed"].seconds.sum(),
            "process s": whole,
            "× process": whole / runs["jaxmixed"].seconds,
            "MB": round(run.megabytes),
            "shortfall": round((best.reindex(done.index) - done.loglik).max(), 4) if len(done) else np.nan,
        }


def plot(results, path):
    import matplotlib.pyplot as plt

    cohorts = results[results.job.str.startswith("cohort")]
    cohorts = cohorts.assign(n=cohorts.job.str.removeprefix("cohort-").astype(int))
    figure, ax = plt.subplots(figsize=(7.5, 4), layout="constrained")
    for tool, part in cohorts.groupby("tool", sort=False):
        if part["warm s"].notna().any():
            ax.loglog(part.n, part["warm s"], "o-", label=tool)
        if tool == "jaxmixed":
            ax.loglog(part.n, part["process s"], "o:", color="C0", label="jaxmixed, whole process")
    ax.set(xlabel="subjects", ylabel="seconds", title="One fit, 5 mean and 8 random basis functions")
    figure.legend(loc="outside right center", fontsize="small")
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=JOBS, default=JOBS)
    parser.add_argument("--cap", type=float, default=15, help="0 leaves out lme4 and statsmodels")
    parser.add_argument("--plot", help="file for the plot of time against n")
    arguments = parser.parse_args()
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for job in arguments.only:
            print(f"running {job}", file=sys.stderr, flush=True)
            rows += run_job(job, Path(folder) / "table.csv", arguments.cap)
    results = pd.DataFrame(rows)
    print(results.to_string(index=False, float_format="{:.4g}".format, na_rep="-"))
    print("A stopped peer's warm time is its mean over the fits it finished, times the number of models.")
    if arguments.plot:
        plot(results, arguments.plot)


if __name__ == "__main__":
    main()
