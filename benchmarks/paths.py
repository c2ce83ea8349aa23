"""What each special path gains over the general elimination, as ratios within one run."""

import warnings
from dataclasses import replace

import jax
import numpy as np
from cohort import cohort
from scale import seconds

import jaxmixed as jm
from jaxmixed.api.fit import record_of
from jaxmixed.core.derivatives import deviance_sums
from jaxmixed.core.elimination import Elimination
from jaxmixed.core.subject_sum import plain_derivatives
from jaxmixed.core.vech import vech_indices
from jaxmixed.runtime.programs import Program
from jaxmixed.runtime.threads import serial_blas


def kernel(fit):
    """One pass for the value, gradient and Hessian, with the subjects on the last axis and on the first."""
    params, data = fit.to_core()
    cov, w = np.asarray(params.random_cov / params.noise_var), np.append(-params.mean_coef, 1.0)
    rows = (
        np.concatenate([data.blocks.random.swapaxes(1, 2), data.blocks.mean], axis=2)
        .transpose(0, 3, 1, 2)
        .copy()
    )
    device, point = jax.devices()[0], np.r_[cov[vech_indices(len(cov))], w]

    def general(rows):
        return deviance_sums(2, Elimination([rows], [cov]), w)

    special = Program(lambda point, blocks: plain_derivatives(2, point, blocks))
    compiled = Program(lambda rows: jax.tree.map(lambda each: each.sum(0), jax.lax.map(general, rows)))
    calls = {
        "special": lambda: jax.block_until_ready(special(device, point, data.blocks)),
        "compiled": lambda: jax.block_until_ready(compiled(device, rows)),
        "in NumPy": lambda: general(rows.reshape(-1, *rows.shape[2:])),
    }
    times = {name: (call(), seconds(call, 7))[1] for name, call in calls.items()}
    for name in ("compiled", "in NumPy"):
        print(f"the general elimination, {name}: {times[name] / times['special']:.1f} times subject_sum")


def own_rows(fit):
    """The curves at the rows that they rest on, by the smoother matrix and by the coefficients' posterior."""
    conditioner, rows = record_of(fit).conditioner, record_of(fit).rows
    special, general = (seconds(lambda t=t: conditioner.curves(rows, t), 7) for t in (rows, replace(rows)))
    print(f"a subject's own rows as any targets: {general / special:.1f} times their own path")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jm.FitWarning)
    table = cohort(10_000)
    with jax.enable_x64(True), serial_blas():
        kernel(jm.fit(table, mean_basis=5, random_basis=8))
        own_rows(jm.smooth(table))
