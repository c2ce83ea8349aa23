"""`smooth`: a hierarchical model with every choice taken from the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from jaxmixed import checks
from jaxmixed.api.collective import collective
from jaxmixed.api.fit import Fit
from jaxmixed.api.levels import Levels
from jaxmixed.api.opening import open_study
from jaxmixed.api.responses import Outcome
from jaxmixed.api.sizes import size_to_fit
from jaxmixed.api.spreading import automatic_spread
from jaxmixed.diagnostics.running import diagnosed
from jaxmixed.errors import DataError
from jaxmixed.estimation.fitted.making import with_groups, with_population
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.estimation.problem.spaces import Unsupported
from jaxmixed.inference.curves.gross_errors import with_errors_named
from jaxmixed.model.families import Family
from jaxmixed.notes import warn_of
from jaxmixed.runtime.progress import progress_bar
from jaxmixed.selection.smoothing.outcome import STAGES, Sizes, smoothed
from jaxmixed.selection.study import Study
from jaxmixed.selection.transforms import on_best_scale

NOISE = ("auto", "constant", "smooth")
OUTLIERS = ("downweight", "keep")


@collective
def smooth(
    data: Any = None,
    *,
    subject: Any = None,
    time: Any = None,
    value: Any = None,
    within: Any = None,
    covariates: Any = None,
    varying: Any = None,
    spread_by: Any = "auto",
    weights: Any = None,
    transform: str | float | None = None,
    family: str | Family = "normal",
    trials: Any = None,
    exposure: Any = None,
    censored: Any = None,
    reml: bool = False,
    noise: str = "auto",
    outliers: str | None = None,
    knots: Any = "auto",
    period: Any = None,
    mean_basis: int | None = None,
    random_basis: int | None = None,
    within_basis: int | None = None,
    day_start: Any = None,
    timezone: str | None = None,
    domain: Any = None,
    time_unit: str | None = None,
    since_first: bool = False,
    dayfirst: bool | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a mean curve and a curve for each subject to repeated measurements, with nothing to tune.

    How smooth the curves are, where they may bend, how the noise changes and which rows look wrong are all
    taken from the data, whatever their units.

    Example:
        >>> import jaxmixed as jm
        >>> visits = jm.datasets.paper_simulation(n=30)  # columns subject, time, value
        >>> fit = jm.smooth(visits, subject="subject", time="time", value="value")
        >>> mean = fit.mean_curve([0.25, 0.5])
        >>> one = fit.predict({"subject": 1, "time": [0.25, 0.5]})

    Args:
        data: A pandas or polars frame, an Arrow table, a mapping of arrays or a file's path, with a row a
            measurement; or a subjects x times array.
        subject, time, value: Column names; by default "subject", "time" and "value". `subject` may list
            several columns, such as ["group", "id"].
        within: The column that names several curves in each subject, such as days, eyes, or the patients of
            a site. With timestamps and `period="1 day"`, "date" takes the days from the times.
        covariates: A formula of effects that are constant in time, such as "age + sex".
        varying: A formula of effects that are curves in time, such as "diet".
        spread_by: The groups that may each have their own covariance and noise, pooled as far as the evidence
            allows: a column, "auto" for the groups in the formulas, or None for one spread throughout.
        weights: A column or array of precision weights: a row of weight 2 has half the noise variance.
        transform: "log", "sqrt" or a Box-Cox power, for skewed values; "auto" chooses among none, the root
            and the logarithm by AIC. Curves come back in the data's units.
        family: "poisson" or "negative_binomial" for counts, either after "zero_inflated_" for extra zeros,
            "binomial" for yes or no, "beta" for values between 0 and 1, or your own `Family`.
        trials, exposure: A column, an array or a number: what a binomial value is out of, and what a count
            was counted over.
        censored: A column of -1 where the truth is below the value, 1 where it is above and otherwise 0; or
            True, to read cells such as <50 and >1e6 among the values.
        reml: Estimate the variances by REML once the priors are tuned.
        noise: "constant", "smooth" for a variance that changes with time, or "auto" to let the data decide.
        outliers: "downweight" lets subjects differ in scale, and gives little weight to rows far from their
            subject's others; `fit.outliers()` lists them. That is the default, except with `family` or
            `censored`. "keep" treats all subjects and rows alike.
        knots: "auto" lets the data choose between "equal" and knots that follow the "visits". Or give the
            interior knots.
        period: Curves join smoothly after this long, such as 24 for hours. Times are taken modulo it.
        mean_basis, random_basis, within_basis: Fix a number of B-splines. The priors do the smoothing, so it
            only must be large enough.
        day_start: With `within` and a period, the time of day at which a day begins, such as 4 or "04:00".
        timezone: With a period, the zone whose clock to read timestamps by. By default, each one's own.
        domain: The two ends of the curves; by default the first and last time.
        time_unit: The unit that dates and durations are counted in; by default days, or less for short spans.
        since_first: Count time from each subject's first visit.
        dayfirst: Whether dates such as 01/02/2024 start with the day.
        devices: JAX devices to spread the subjects over.
        progress: Show a progress bar. By default one appears for long work on a terminal or in a notebook.

    Returns:
        A `Fit`: see its `summary`, `plot`, `predict`, `mean_curve`, `test` and `report`.

    Raises:
        DataError: For input that cannot be used. The message names the cause and the remedy.
    """
    checks.choice("noise", noise, NOISE)
    checks.choice("outliers", "keep" if outliers is None else outliers, OUTLIERS)
    outcome = Outcome.of(
        transform, family, trials, exposure, censored, weights=weights is not None,
        reml=checks.flag("reml", reml), noise=noise == "smooth", outliers=outliers == "downweight",
    )  # fmt: skip
    levels = Levels.of(within, within_basis, day_start, timezone)
    downweight = outliers != "keep" and not outcome.approximate
    automatic = isinstance(spread_by, str) and spread_by == "auto"
    study = open_study(
        data, subject=subject, time=time, value=value, weights=weights, covariates=covariates,
        varying=varying, domain=domain, time_unit=time_unit, since_first=since_first, dayfirst=dayfirst,
        devices=devices, knots=knots, period=period, auto_knots=True, outcome=outcome, levels=levels,
        spread_by=None if automatic else spread_by,
    )  # fmt: skip
    if study.sample.longest < 2:
        raise DataError(
            f"Every subject in column {study.data.columns.subject!r} has a single row, so differences "
            "between subjects cannot be told from noise. Check that this column names the subjects."
        )
    grouping = automatic_spread(study) if automatic else study.spread
    given = {"mean_basis": mean_basis, "random_basis": random_basis, "within_basis": within_basis}
    sizes = Sizes(*(None if size is None else size_to_fit(study, name, size) for name, size in given.items()))

    def run(study: Study, reml: bool) -> Fitted:
        with progress_bar(STAGES, "Smoothing", progress) as advance:
            fit = smoothed(study, sizes, noise, downweight, reml, advance)
            fit = with_groups(replace(fit, model=replace(fit.model, grouping=grouping)))
        return with_population(diagnosed(fit, study.table))

    try:
        fit = on_best_scale(study, run, reml) if outcome.auto else run(study, reml)
    except Unsupported as error:
        raise DataError(f"These data cannot be smoothed: {error}.") from None
    fit = with_errors_named(fit, outliers != "keep")
    warn_of(fit.notes_on_result)
    return Fit(fit)
