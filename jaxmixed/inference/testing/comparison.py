"""Several fits' criteria side by side, with likelihood-ratio tests where they are valid."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.criteria import criteria_of
from jaxmixed.estimation.fitted.making import refit
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.estimation.problem.spaces import Unsupported
from jaxmixed.inference.curves.simulation import generator, simulated_observations
from jaxmixed.inference.testing.nesting import Entry, aligned, relation, same_mean_model
from jaxmixed.runtime.progress import progress_bar
from jaxmixed.runtime.threads import serial_blas

SHOWN = ("n_params", "loglik", "aic", "bic", "bic_i")
NO_TEST = {"against": None, "statistic": np.nan, "df": np.nan, "p_value": np.nan}
# Statistics closer than this are tied: at a singular Γ many are zero but for rounding.
TIE = 1e-6


def comparison_table(
    fits: tuple[Fitted, ...], labels: list[str], bootstrap: int, seed: Any, progress: bool | None
) -> pd.DataFrame:
    rng = generator(seed)
    with serial_blas():
        entries = aligned(labels, fits)
        _check_reml(entries)
        table = pd.DataFrame([_sizes(fit) | {name: fit.score(name) for name in SHOWN} for fit in fits])
        if "within_basis" in table:
            table.insert(2, "within_basis", table.pop("within_basis").fillna(0).astype(int))
        table["bic_i_scaled"] = _on_one_scale(fits)
        tests = pd.DataFrame([_test(entry, entries, bootstrap, rng, progress) for entry in entries])
    return table.join(tests).set_axis(pd.Index(labels, name="model"))


def _sizes(fit: Fitted) -> dict[str, float]:
    names = ("mean_basis", "random_basis", "within_basis")
    return {
        name: basis.size for name, basis in zip(names, (fit.model.mean.basis, *fit.model.bases), strict=False)
    }


def _check_reml(entries: list[Entry]) -> None:
    first = entries[0]
    for other in entries[1:]:
        start = f"{first.name!r} and {other.name!r} cannot be compared"
        if other.fit.model.reml != first.fit.model.reml:
            raise DataError(
                f"{start}: one is fitted by REML and one by maximum likelihood, and those are likelihoods of "
                "different things. Fit both with reml=False."
            )
        if first.fit.model.reml and other.fit.model.response.link != first.fit.model.response.link:
            raise DataError(f"{start}: they are REML fits on different scales. Use reml=False.")
        if first.fit.model.reml and not same_mean_model(first, other):
            raise DataError(
                f"{start}: they are REML fits with different mean models (or codings of one). REML's "
                "likelihood is that of what the mean model leaves, so each is of different data. Fit both "
                "with reml=False, or use fit.test()."
            )


def _on_one_scale(fits: tuple[Fitted, ...]) -> list[float]:
    """`bic_i_scaled` with one s for all that share a transform, as in `select`."""
    defined = {fit: fit.exact_solution("compare") for fit in fits if np.isfinite(fit.criteria.bic_i_scaled)}

    def residual_var(fit: Fitted) -> float:
        alike = [s for other, s in defined.items() if other.model.response.link == fit.model.response.link]
        return min(s.objective.problem.mean.residual_var for s in alike)

    return [
        criteria_of(defined[fit], fit.model, residual_var(fit), fit.description.unidentified).bic_i_scaled
        if fit in defined
        else np.nan
        for fit in fits
    ]


def _test(
    large: Entry, entries: list[Entry], bootstrap: int, rng: np.random.Generator, progress: bool | None
) -> dict[str, Any]:
    from scipy.special import chdtrc

    by_size = sorted(entries, key=lambda entry: entry.fit.criteria.n_params)
    smaller = by_size[: by_size.index(large)][::-1]
    relations = [relation(small, large) for small in smaller]
    valid = [pair for pair in zip(smaller, relations, strict=True) if not pair[1].obstacle]
    if not valid:
        return NO_TEST | {"note": f"no test: {relations[0].obstacle}" if smaller else ""}
    small, nested = valid[0]
    statistic = max(2 * (large.fit.criteria.loglik - small.fit.criteria.loglik), 0)
    df = large.fit.criteria.n_params - small.fit.criteria.n_params
    if not nested.on_boundary:
        p_value, note = chdtrc(df, statistic), "chi-squared"
    elif not bootstrap:
        p_value, note = np.nan, "no test: the null is on the boundary, which needs bootstrap above 0"
    else:
        null = _simulated_statistics(small, large, bootstrap, rng, progress)
        # A refit that failed counts against rejecting.
        p_value = (1 + np.sum(~(null < statistic - TIE))) / (1 + bootstrap)
        failed = f", {np.isnan(null).sum()} of them failed" if np.isnan(null).any() else ""
        note = f"parametric bootstrap, {bootstrap} simulations{failed}"
    return {"against": small.name, "statistic": statistic, "df": df, "p_value": p_value, "note": note}


def _simulated_statistics(
    small: Entry, large: Entry, count: int, rng: np.random.Generator, progress: bool | None
) -> np.ndarray:
    statistics, theirs = np.full(count, np.nan), large.fit.subject_data("compare")
    in_their_order = small.order[np.argsort(large.order)]
    with progress_bar(count, f"Testing {large.name}", progress) as advance:
        for j in range(count):
            data = simulated_observations(small.fit, rng)
            try:
                null = refit(small.fit, data)
                sides = None if data.censored is None else data.censored[in_their_order]
                full = refit(large.fit, replace(theirs, value=data.value[in_their_order], censored=sides))
            except Unsupported:
                pass
            else:
                if null.convergence.converged and full.convergence.converged:
                    statistics[j] = max(2 * (full.criteria.loglik - null.criteria.loglik), 0)
            advance(1)
    return statistics
