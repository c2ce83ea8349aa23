"""One tool on one table, in a process of its own. speed.py starts it and reads the lines that it prints.

Arguments: tool, CSV file, repeats, then models as MEAN,RANDOM. A line is: mean, random, loglik, seconds.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd


def run_jaxmixed(table, models, repeats, smooth):
    """The time includes all criteria and the data's preparation, but not the first call, which compiles."""
    import jaxmixed as jm

    def once():
        if smooth:
            return [(0, 0, jm.smooth(table).loglik)]
        if len(models) > 1:
            return jm.select(table).table[["mean_basis", "random_basis", "loglik"]].to_numpy()
        fit = jm.fit(table, mean_basis=models[0][0], random_basis=models[0][1])
        return [(*models[0], fit.loglik)]

    results, seconds = once(), []
    for _ in range(repeats):
        started = time.perf_counter()
        once()
        seconds.append(time.perf_counter() - started)
    for result in results:
        print(*result, np.median(seconds or [np.nan]) / len(results))


def run_peer(tool, table, models):
    """Only the peer's own work is in the time, not the making of its bases."""
    from scipy.interpolate import BSpline

    if tool == "mixedlm-rs":
        from mixedlm_rs import MixedLM
    else:
        from statsmodels.regression.mixed_linear_model import MixedLM
    warnings.simplefilter("ignore")
    times, groups = table.time.to_numpy(float), pd.factorize(table.subject)[0]

    def basis(size):
        knots = times.min() + np.ptp(times) / (size - 3) * np.arange(-3, size + 1)
        return BSpline.design_matrix(times, knots, 3, extrapolate=True).toarray()

    for mean, random in models:
        designs = basis(mean), basis(random)
        started = time.perf_counter()
        try:
            loglik = (
                MixedLM(table.value.to_numpy(float), designs[0], groups, exog_re=designs[1])
                .fit(reml=False)
                .llf
            )
        except np.linalg.LinAlgError:
            loglik = np.nan
        print(mean, random, loglik, time.perf_counter() - started, flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tool, path, repeats, *pairs = sys.argv[1:]
    data, sizes = pd.read_csv(path), [tuple(map(int, pair.split(","))) for pair in pairs]
    if tool in ("jaxmixed", "smooth"):
        run_jaxmixed(data, sizes, int(repeats), tool == "smooth")
    else:
        run_peer(tool, data, sizes)
