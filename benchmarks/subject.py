"""The vmap of one subject's log-likelihood with its gradient, against a plain padded Cholesky in JAX.

python benchmarks/subject.py
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
from cohort import cohort

from jaxmixed import core
from jaxmixed.model.basis import BSplineBasis

SUBJECTS, MEAN_BASIS, RANDOM_BASES, REPEATS = 20_000, 5, (4, 8), 9


def plain(params, mean_design, random_design, values, weights):
    """What one would write oneself: a padded row gets the variance 1 and the residual 0."""
    used = weights > 0
    design, residuals = random_design * used[:, None], (values - mean_design @ params.mean_coef) * used
    noise = jnp.where(used, params.noise_var / jnp.where(used, weights, 1), 1)
    lower = jnp.linalg.cholesky(design @ params.random_cov @ design.T + jnp.diag(noise))
    white = jax.scipy.linalg.solve_triangular(lower, residuals, lower=True)
    return -(white @ white + used.sum() * np.log(2 * np.pi)) / 2 - jnp.log(lower.diagonal()).sum()


def padded(table, random_basis):
    """Each subject's 5 to 15 rows, padded to 15."""
    subject, visit = table["subject"].to_numpy(), table.groupby("subject").cumcount().to_numpy()
    designs = [BSplineBasis(size, 0, 1)(table["time"].to_numpy()) for size in (MEAN_BASIS, random_basis)]
    for column in (*designs, table["value"].to_numpy(), np.ones(len(table))):
        array = np.zeros((SUBJECTS, visit.max() + 1, *column.shape[1:]))
        array[subject, visit] = column
        yield jnp.asarray(array)


def of_the_sum(function):
    each = jax.vmap(function, (None, 0, 0, 0, 0))
    return jax.value_and_grad(lambda *arguments: each(*arguments).sum())


def of_each_subject(function):
    return jax.vmap(jax.value_and_grad(function), (None, 0, 0, 0, 0))


def compare(gradient, arguments):
    """The median seconds of ours and of the plain one, which take turns."""
    programs = [jax.jit(gradient(function)) for function in (core.subject_log_likelihood, plain)]
    results = [jax.block_until_ready(program(*arguments)) for program in programs]
    jax.tree.map(lambda ours, theirs: np.testing.assert_allclose(ours, theirs, 1e-8, 1e-8), *results)
    seconds = np.zeros((REPEATS, 2))
    for repeat, which in np.ndindex(seconds.shape):
        started = time.perf_counter()
        jax.block_until_ready(programs[which](*arguments))
        seconds[repeat, which] = time.perf_counter() - started
    return np.median(seconds, axis=0)


if __name__ == "__main__":
    table, ratios = cohort(SUBJECTS), []
    print(
        "| Size of Γ | Gradient | `subject_log_likelihood` | Padded Cholesky | Ratio |\n|--:|---|--:|--:|--:|"
    )
    with jax.enable_x64(True):
        for m in RANDOM_BASES:
            params = core.Params(jnp.ones(MEAN_BASIS), jnp.eye(m) + 0.5, jnp.array(0.5))
            for gradient in (of_the_sum, of_each_subject):
                ours, theirs = compare(gradient, (params, *padded(table, m)))
                ratios.append(theirs / ours)
                name = gradient.__name__.replace("_", " ")
                print(
                    f"| {m} | {name} | {1e3 * ours:.0f} ms | {1e3 * theirs:.0f} ms | {ratios[-1]:.1f} |",
                    flush=True,
                )
    if min(ratios) < 2:
        raise SystemExit("subject_log_likelihood is not twice as fast throughout.")
