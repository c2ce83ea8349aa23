"""`fit`: one model with given basis sizes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from jaxmixed import checks
from jaxmixed.api.collective import collective
from jaxmixed.api.fit import Fit
from jaxmixed.api.levels import Levels
from jaxmixed.api.opening import open_study
from jaxmixed.api.options import checked_strength, make_method
from jaxmixed.api.responses import Outcome
from jaxmixed.api.sizes import rank_grid, size_to_fit
from jaxmixed.api.spreading import refuse_small_groups, refuse_with_groups
from jaxmixed.api.visits import refuse_with_visits
from jaxmixed.diagnostics.running import diagnosed
from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.estimation.problem.spaces import Unsupported
from jaxmixed.estimation.solvers.estimate import estimate
from jaxmixed.estimation.solvers.newton import TOLERANCE
from jaxmixed.model.basis import BASES
from jaxmixed.model.covariance import Known, Unstructured
from jaxmixed.model.families import Family
from jaxmixed.model.model import Level, Model
from jaxmixed.model.params import start_parameters
from jaxmixed.model.penalty import frozen_penalty
from jaxmixed.notes import warn_of
from jaxmixed.selection.candidates import CRITERIA
from jaxmixed.selection.gaps import gaps_of, with_swing_note
from jaxmixed.selection.mean_penalty import choose_strength, penalized, penalty_root
from jaxmixed.selection.outcome import run_search
from jaxmixed.selection.refusal import refusal
from jaxmixed.selection.search import Search
from jaxmixed.selection.study import Study
from jaxmixed.selection.transforms import on_best_scale
from jaxmixed.selection.visits import VisitStudy


@collective
def fit(
    data: Any = None,
    *,
    subject: Any = None,
    time: Any = None,
    value: Any = None,
    within: Any = None,
    mean_basis: int | None = None,
    random_basis: int | None = None,
    within_basis: int | None = None,
    rank: int | str | None = None,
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
    criterion: str | None = None,
    penalty: Callable[[Any], Any] | None = None,
    random_cov: Any = None,
    within_cov: Any = None,
    noise_var: float | None = None,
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
) -> Fit:
    """Fit the mixed effects model with the given numbers of basis functions.

    Args:
        data: A pandas or polars frame, an Arrow table, a mapping of arrays or a file's path, with a row a
            measurement; or a subjects × times array.
        subject, time, value: Column names; by default "subject", "time" and "value". `subject` may list
            several, such as ["group", "id"], where labels start again in each group.
        within: The column that names several curves in each subject, such as days, eyes, or the patients of
            a site. With timestamps and `period="1 day"`, "date" takes the days from the times.
        mean_basis, random_basis: The numbers of basis functions for the mean and for subjects' deviations.
            Both are required, unless `knots` lists the knots.
        within_basis: The same for the inner curves' deviations; by default `random_basis`.
        rank: The largest rank of Γ, or "auto" to choose it by `criterion`. By default it is not limited.
        covariates: A formula of constant effects, such as "age + sex".
        varying: A formula of effects that are curves in time, such as "diet".
        spread_by: A column of groups, such as "arm". Each has its own covariance and noise variance.
        weights: A column or array of precision weights: a row's noise variance is σ² over its weight.
        transform: "log", "sqrt" or a Box-Cox power, for skewed values; "auto" chooses among none, the root
            and the logarithm by AIC. Curves come back in the data's units.
        family: "poisson" or "negative_binomial" for counts, either after "zero_inflated_" for extra zeros,
            "binomial" for yes or no, "beta" for values between 0 and 1, or your own `Family`.
        trials, exposure: A column, an array or a number: what a binomial value is out of, and what a count
            was counted over.
        censored: A column of -1 where the truth is below the value, 1 where it is above and otherwise 0; or
            True, to read cells such as <50 and >1e6 among the values.
        reml: Maximize the restricted likelihood.
        mean_penalty: ζ in l − (n ζ / 2) βᵀ Ω β, or "auto" to choose it by `criterion`.
        penalty_matrix: Ω: "difference" (second differences; the default for B-splines), "curvature" (the
            integral of the squared second derivative), or a matrix for one curve or for all of β.
        criterion: For the choices marked "auto": "bic_i_scaled", "bic_i", "bic", "aic", "gic" or "caic".
            By default "bic_i_scaled" chooses ζ and "bic" the rank.
        penalty: A differentiable function of `core.Params`, in the user's units, to subtract from l. With
            `within` it gets `core.NestedParams`.
        random_cov, within_cov, noise_var: Γ, Δ and σ², if all that the model has are known. Then only β, the
            curves and a family's parameters are estimated.
        basis: "bspline", "fourier" (give its `period`) or "gaussian". Or "visits", without sizes, for the
            trials' MMRM: a free mean at each distinct time, and an unstructured covariance.
        degree: Of the B-splines.
        knots: "equal" (the paper's), "visits" (closer where the visits are), or the times of the interior
            knots. A smaller `random_basis` gives the subjects' curves fewer, spread in the same way.
        period: A number or a duration, after which the curves join smoothly. Times are taken modulo it.
        day_start: With `within` and a period, the time of day at which a day begins, such as 4 or "04:00".
        timezone: With a period, the zone whose clock to read timestamps by. By default, each one's own.
        domain: The two ends of the bases; by default the first and last time. With `period`, one cycle.
        time_unit: The unit that dates and durations are counted in; by default days, or less for short spans.
        since_first: Count time from each subject's first visit.
        dayfirst: Whether dates such as 01/02/2024 start with the day.
        method: "auto" (three EM-like steps, then Newton), "em", "newton" or "optax".
        start: A Fit, or a mapping with `random_cov`, `noise_var`, with `within` also `within_cov`, and
            optionally `mean_coef`.
        tol: Stop once less log-likelihood than this is left to gain.
        max_steps: Stop after this many steps from each start.
        optimizer: Any optax optimizer, for method="optax"; by default L-BFGS.
        devices: JAX devices to spread the subjects over.

    Raises:
        DataError: For input that cannot be used, or sizes that the data cannot support.
    """
    if criterion is not None:
        checks.choice("criterion", criterion, CRITERIA)
    not_newton = {"method": method in ("em", "optax"), "optimizer": optimizer is not None}
    outcome = Outcome.of(
        transform, family, trials, exposure, censored, weights=weights is not None, reml=reml, **not_newton
    )
    levels = Levels.of(within, within_basis, day_start, timezone, **not_newton)
    known = _known_variances(random_cov, within_cov, noise_var, within is not None, outcome.family)
    outcome.refuse_under_auto(start=start is not None, penalty=penalty is not None, random_cov=bool(known))
    refuse_with_groups(
        spread_by,
        penalty=penalty is not None,
        random_cov=bool(known),
        **not_newton,
    )
    at_visits = checks.choice("basis", basis, [*BASES, "visits"]) == "visits"
    if at_visits:
        given = {
            "mean_basis": mean_basis, "random_basis": random_basis, "period": period, "domain": domain,
            "rank": rank, "within": within, "penalty": penalty, "penalty_matrix": penalty_matrix,
        }  # fmt: skip
        refuse_with_visits(
            **{name: option is not None for name, option in given.items()},
            degree=degree not in (1, 3),
            knots=not (isinstance(knots, str) and knots in ("equal", "visits")),
            mean_penalty=bool(checked_strength(mean_penalty)),
        )
        basis = "bspline"
    study = open_study(
        data, subject=subject, time=time, value=value, weights=weights, covariates=covariates,
        varying=varying, basis=basis, degree=degree, knots=knots, period=period, domain=domain,
        time_unit=time_unit, since_first=since_first, dayfirst=dayfirst, devices=devices, outcome=outcome,
        levels=levels, spread_by=spread_by,
    )  # fmt: skip
    refuse_small_groups(study.spread)
    if at_visits:
        study = VisitStudy.of(study)
        if study.covariance.includes_noise and not known:
            refuse_with_visits(weights=weights is not None, censored=outcome.approximate, **not_newton)
    q, m = size_to_fit(study, "mean_basis", mean_basis), size_to_fit(study, "random_basis", random_basis)
    k = m if within_basis is None else within_basis
    inner = [] if within is None else [size_to_fit(study, "within_basis", k)]
    if not (rank is None or (isinstance(rank, str) and rank == "auto")):
        rank = checks.integer("rank, unless 'auto',", rank, 1, m)
    strength = checked_strength(mean_penalty)
    extensions = {
        "reml": checks.flag("reml", reml),
        "rank": rank not in (None, m),
        "penalty": penalty is not None,
    }
    solver = make_method(
        method, tol, max_steps, optimizer, study.cluster, mean_penalty=bool(strength), **extensions
    )
    _check_combination(bool(known), start, penalty, extensions, "auto" in (rank, strength))

    def run(study: Study, reml: bool) -> Fitted:
        if rank == "auto":
            grid = rank_grid([m], rank)
            search = Search(study, grid, [q], solver, criterion, strength, penalty_matrix, start, inner)
            return run_search(search, reml, None).best
        covariance = Known() if known else study.covariance
        bases = study.basis(m), *map(study.inner_basis, inner)
        of_curves = tuple(Level(each, covariance) for each in bases)
        model = Model(study.design(q), of_curves, reml, response=study.response, spread=study.spread)
        if extensions["rank"]:
            model = model.with_covariance(Unstructured(int(rank or m)))
        near = study.start(model, start_parameters(known or start, model))
        if strength and (root := penalty_root(study, model.mean, penalty_matrix)) is not None:
            if isinstance(strength, str):
                model, near = choose_strength(study, model, root, criterion, near)
            else:
                model = penalized(model, root, strength)
        if penalty is not None:
            frozen = frozen_penalty(penalty, model.mean.size, [each.size for each in bases])
            model = replace(model, has_custom_penalty=True, custom_penalty=frozen)
        solution, unidentified = estimate(study.sample, model, solver, near)
        result = study.make_record(solution, model, unidentified)
        if not at_visits:
            result = with_swing_note(result, gaps_of(study, max(q, m, *inner)).swing(result), study)
        return diagnosed(result, study.table)

    try:
        result = on_best_scale(study, run, reml) if outcome.auto else run(study, reml)
    except Unsupported as error:
        cause = f"{error}." if at_visits else refusal(study, q, m, error, *inner)
        raise DataError(f"The data cannot support this model: {cause}") from None
    warn_of(result.notes_on_result)
    return Fit(result)


def _known_variances(
    random_cov: Any, within_cov: Any, noise_var: Any, nested: bool, family: Family | None
) -> dict[str, Any]:
    """The given variances by name: none, or all that the model has."""
    if within_cov is not None and not nested:
        raise DataError("within_cov= belongs to within=, which names the curves in each subject.")
    if noise_var is not None and family is not None:
        raise DataError(
            f"family={family.name!r} cannot be combined with noise_var=. Under a family the noise follows "
            "the curve, so the covariances are all that can be known."
        )
    needed = {"random_cov": random_cov} | ({"within_cov": within_cov} if nested else {})
    needed |= {} if family else {"noise_var": noise_var}
    given = {name: value for name, value in needed.items() if value is not None}
    if given and len(given) < len(needed):
        *others, last = needed
        listed = f"{'both' if len(others) == 1 else 'all of'} {', '.join(others)} and {last}"
        raise DataError(f"Known variances need {listed}. For start values, use start.")
    return given


def _check_combination(
    known: bool, start: Any, penalty: Any, extensions: dict[str, bool], automatic: bool
) -> None:
    if known and (
        clash := [name for name, used in (extensions | {"start": start is not None}).items() if used]
    ):
        raise DataError(f"With known variances there is no use for {clash[0]}.")
    if penalty is not None and not callable(penalty):
        raise DataError("penalty must be a function of the parameters. For a number ζ, use mean_penalty.")
    if penalty is not None and (automatic or extensions["reml"]):
        raise DataError(
            "penalty cannot be combined with reml=True or with a choice marked 'auto': β cannot be "
            "integrated out under a function of your own, and the criteria cannot count what it costs."
        )
