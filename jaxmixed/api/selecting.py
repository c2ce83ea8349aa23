"""`select`: fit every candidate size and choose one."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from jaxmixed import checks
from jaxmixed.api.collective import collective
from jaxmixed.api.levels import Levels
from jaxmixed.api.opening import open_study
from jaxmixed.api.options import checked_strength, make_method
from jaxmixed.api.responses import Outcome
from jaxmixed.api.selection import Selection
from jaxmixed.api.sizes import rank_grid, sizes_to_search
from jaxmixed.api.spreading import refuse_small_groups, refuse_with_groups
from jaxmixed.errors import DataError
from jaxmixed.estimation.problem.spaces import Unsupported
from jaxmixed.estimation.solvers.newton import TOLERANCE
from jaxmixed.model.families import Family
from jaxmixed.notes import warn_of
from jaxmixed.selection.candidates import CRITERIA, Choice
from jaxmixed.selection.outcome import run_search
from jaxmixed.selection.refusal import refusal
from jaxmixed.selection.search import Search
from jaxmixed.selection.study import Study
from jaxmixed.selection.transforms import on_best_scale


@collective
def select(
    data: Any = None,
    *,
    subject: Any = None,
    time: Any = None,
    value: Any = None,
    within: Any = None,
    mean_basis: int | Iterable[int] | None = None,
    random_basis: int | Iterable[int] | None = None,
    within_basis: int | Iterable[int] | None = None,
    criterion: str | None = None,
    rank: int | Iterable[int] | str | None = None,
    covariates: Any = None,
    varying: Any = None,
    spread_by: Any = None,
    weights: Any = None,
    transform: str | float | None = None,
    family: str | Family = "normal",
    trials: Any = None,
    exposure: Any = None,
    censored: Any = None,
    reml: bool = False,
    mean_penalty: float | str = 0.0,
    penalty_matrix: Any = None,
    basis: str = "bspline",
    degree: int = 3,
    knots: Any = "equal",
    period: Any = None,
    day_start: Any = None,
    timezone: str | None = None,
    domain: Any = None,
    time_unit: str | None = None,
    since_first: bool = False,
    dayfirst: bool | None = None,
    method: str = "auto",
    start: Any = None,
    tol: float = TOLERANCE,
    max_steps: int | None = None,
    optimizer: Any = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Selection:
    """Fit every combination of basis sizes and choose the one with the smallest criterion.

    Args:
        mean_basis, random_basis: The sizes to try; by default 4 to 10. Listed `knots` fix the mean's size,
            and are the most that the subjects' curves get.
        within_basis: With `within`, the same for the inner curves.
        criterion: "bic_i_scaled", "bic_i", "bic", "aic", "gic" or "caic". The default is "bic_i_scaled", or
            "bic" under a family or when several ranks are tried.
        rank: Ranks of Γ to try with each size, or "auto" for all of them. By default Γ has full rank.
        reml: Compare by maximum likelihood, then fit the chosen model by REML.
        progress: Show a progress bar. By default one appears for long work on a terminal or in a notebook.

    The other arguments are those of `fit`. A candidate that the data cannot support, or whose curves
    they do not determine between the visits, keeps its row in the table, with a note, and is not chosen.
    """
    if criterion is not None:
        checks.choice("criterion", criterion, CRITERIA)
    not_newton = {"method": method in ("em", "optax"), "optimizer": optimizer is not None}
    outcome = Outcome.of(
        transform, family, trials, exposure, censored, weights=weights is not None, reml=reml, **not_newton
    )
    outcome.refuse_under_auto(start=start is not None)
    levels = Levels.of(within, within_basis, day_start, timezone, **not_newton)
    refuse_with_groups(spread_by, **not_newton)
    study = open_study(
        data, subject=subject, time=time, value=value, weights=weights, covariates=covariates,
        varying=varying, basis=basis, degree=degree, knots=knots, period=period, domain=domain,
        time_unit=time_unit, since_first=since_first, dayfirst=dayfirst, devices=devices, outcome=outcome,
        levels=levels, spread_by=spread_by,
    )  # fmt: skip
    refuse_small_groups(study.spread)
    strength = checked_strength(mean_penalty)
    extensions = {
        "reml": checks.flag("reml", reml),
        "rank": rank is not None,
        "mean_penalty": bool(strength),
    }
    mean_sizes = sizes_to_search(study, "mean_basis", mean_basis)
    grid = rank_grid(sizes_to_search(study, "random_basis", random_basis), rank)
    inner_sizes = [] if within is None else sizes_to_search(study, "within_basis", within_basis)
    solver = make_method(method, tol, max_steps, optimizer, study.cluster, **extensions)

    def run(study: Study, reml: bool) -> Choice:
        search = Search(
            study, grid, mean_sizes, solver, criterion, strength, penalty_matrix, start, inner_sizes
        )
        return run_search(search, reml, progress)

    try:
        choice = on_best_scale(study, run, reml) if outcome.auto else run(study, reml)
    except Unsupported as error:
        cause = refusal(study, mean_sizes[0], min(grid), error, min(inner_sizes, default=None))
        raise DataError(f"The data support none of the candidates: {cause}") from None
    warn_of([*choice.notes, *choice.best.notes_on_result])
    return Selection(choice)
