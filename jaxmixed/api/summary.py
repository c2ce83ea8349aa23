"""A fit in a few lines of text."""

from __future__ import annotations

import re
import sys
import textwrap
from collections.abc import Iterable

import numpy as np

from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.by_group import record_at
from jaxmixed.model.families.family import named
from jaxmixed.model.links import IDENTITY
from jaxmixed.model.model import Level
from jaxmixed.model.rows import Schedule
from jaxmixed.notes import Severity
from jaxmixed.reporting.findings import findings
from jaxmixed.spelling import spelt_for

WIDTH = 100
ON_INTERVALS = "95% intervals in brackets"
_LETTERS = {"Γ": "Gamma", "Δ": "Delta", "ζ": "zeta", "θ": "theta", "σ²": "sigma^2"}


class Text(str):
    """A string that a prompt or a notebook shows as it reads, without quotes.

    The paper's Greek letters are spelt out, since Windows' usual encodings lack them.
    """

    def __new__(cls, text: str) -> Text:
        return super().__new__(
            cls, re.sub(r"\b(Γ|Δ|ζ|θ|σ²)(?![\w-])", lambda found: _LETTERS[found[0]], text)
        )

    def __str__(self) -> str:
        return spelt_for(sys.stdout, super().__str__())  # the user's names may be in any script

    def __repr__(self) -> str:
        return str(self)


def facts(fit: Fitted) -> list[tuple[str, str]]:
    """Pairs of a label and a value, for the text and HTML summaries."""
    model, description, criteria = fit.model, fit.description, fit.criteria
    columns, basis, encoding = description.columns, model.random, model.mean.encoding
    low, high = description.axis.show(basis.low), description.axis.show(basis.high)
    bases = dict(
        zip(("mean_basis", "random_basis", "within_basis"), (model.mean.basis, *model.bases), strict=False)
    )
    sizes = ", ".join(f"{name}={own.size}" for name, own in bases.items())
    kinds = " and ".join(dict.fromkeys(own.display_name for own in bases.values()))
    dropped = f" ({description.n_dropped:,} dropped)" if description.n_dropped else ""
    counts = f"{description.n_obs:,} rows{dropped}, {description.n_subjects:,} subjects"
    if description.n_within:
        counts += f", {description.n_within:,} curves by {columns.within}"
    between, *within = _average_variances(fit)
    noise = np.sqrt(fit.noise_variance(Schedule.at(basis.grid(101))))
    noise_sd, family, link = f"{np.max(noise):.4g}", model.response.family, model.response.link
    if model.noise.changes_with_time:
        noise_sd = f"{np.min(noise):.4g} to {noise_sd}, changing with time"
    on_scale = "" if link == IDENTITY else f", in {link.of(str(columns.value))}"
    scores = {
        "AIC": criteria.aic,
        "BIC": criteria.bic,
        "BIC_I": criteria.bic_i,
        "BIC_I scaled": criteria.bic_i_scaled,
    }
    covariances = map(_on_covariance, model.levels, fit.estimates.ranks, ("subjects", "curves"))
    robustness = fit.individual.model.robustness
    likelihood = "REML log-lik." if model.reml else "Log-likelihood"
    entries = {
        "Data": f"{columns.value} against {columns.time}: {counts}",
        "Basis": f"{sizes} ({kinds} on [{low}, {high}])",
        **_on_response(fit),
        "Covariates": encoding and encoding.covariates,
        "Varying": encoding and encoding.varying,
        "Weights": columns.weights,
        "Mean penalty": model.mean_penalty
        and f"{criteria.edf:.1f} effective parameters (ζ = {model.mean_strength:.3g})",
        **dict(zip("ΓΔ", covariances, strict=False)),
        "Subject sd": f"{np.sqrt(between):.4g} on average over time{on_scale}",
        "Within sd": within and f"{np.sqrt(within[0]):.4g} on average over time{on_scale}",
        "Noise sd": model.response.has_noise_var and noise_sd + on_scale,
        **{
            name.replace("_", " ").capitalize(): f"{value:.4g}"
            for name, value in named(family, fit.estimates.family).items()
        },
        **_on_groups(fit),
        "Curve scales" if within else "Subject scales": robustness
        and f"t on {robustness.df:.3g} degrees of freedom",
        likelihood: f"{criteria.loglik:.4f} with {round(criteria.n_params, 1):g} parameters",
        "Criteria": ", ".join(f"{name} {value:.2f}" for name, value in scores.items() if np.isfinite(value)),
        "Convergence": fit.convergence.message,
    }
    if basis.at_visits:
        entries["Basis"] = f"{basis.size} {basis.display_name} on [{low}, {high}]"
    if model.noise_is_in_cov:
        sd = np.sqrt(fit.estimates.covariances[0].diagonal())
        entries["Subject sd"] = f"{sd.min():.4g} to {sd.max():.4g} at the visits, noise included{on_scale}"
        entries["Noise sd"] = "not estimated, for want of replicates"
    return [(label, str(value)) for label, value in entries.items() if value]


def _average_variances(fit: Fitted) -> list[float]:
    """Of each level's curves, over time."""
    nodes, weights = fit.model.random.quadrature()
    return [
        float(np.average(np.sum((own(nodes) @ factor) ** 2, axis=1), weights=weights))
        for own, factor in zip(fit.model.bases, fit.estimates.factors, strict=True)
    ]


def _on_groups(fit: Fitted) -> dict[str, str]:
    """The spread of each level of the columns that have their own."""
    if (groups := fit.model.groups) is None:
        return {}
    if (spread := fit.model.spread) is None:
        return {"Spread": f"one for all groups of {', '.join(map(str, groups.columns))}, as they are alike"}
    parts, times = [], fit.model.random.grid(101)
    for column, levels, share in zip(spread.columns, spread.levels, groups.shares or (1,), strict=True):
        for level in levels if share else ():
            own, count = (
                record_at(fit, {column: level}),
                spread.counts[spread.matching({column: level})].sum(),
            )
            variances = dict(zip(("subject", "within"), _average_variances(own), strict=False))
            if fit.model.noise_is_in_cov:
                variances = {"total": float(own.estimates.covariances[0].diagonal().mean())}
            elif fit.model.response.has_noise_var:
                variances["noise"] = float(np.mean(own.noise_variance(Schedule.at(times))))
            sds = ", ".join(f"{name} sd {np.sqrt(variance):.4g}" for name, variance in variances.items())
            parts.append(f"{column} = {level} ({count:,} subjects): {sds}")
    return {"Spread": "; ".join(parts)}


def _on_covariance(level: Level, rank: int, units: str) -> str:
    text, prior = f"rank {rank} of {level.size}", level.covariance.prior
    text += " (singular, which is a valid result)" * (rank < level.rank)
    return text + (
        f", shrunk to a smooth structure with the weight of {prior.strength:,.0f} {units}" if prior else ""
    )


def _on_response(fit: Fitted) -> dict[str, str]:
    response, columns, data, found = fit.model.response, fit.description.columns, fit.data, {}
    if response.transform is not None:
        found["Transform"] = response.link.of(str(columns.value))
    size = columns.size or (response.size and f"{response.size:g}")
    if (family := response.family) is not None:
        found["Family"] = f"{family.name}, {family.link} link" + f", {family.size} {size}" * bool(size)
    if response.limits is not None:
        some = "some rows"
        if data is not None and data.censored is not None:
            some = f"{np.sum(data.censored < 0):,} rows below a limit and {np.sum(data.censored > 0):,} above"
        found["Censored"] = f"{some}; curves are of the true values"
    if response.link != IDENTITY:
        unit = "per unit of exposure" if size else "in the data's units"
        unit = "as probabilities" if response.size_name == "trials" else unit
        unit += ", of expected counts with the extra zeros" * response.zero_inflated
        found["Curves"] = f"medians, {unit}; the mean curve is the typical subject's"
    return found


def wrapped_notes(notes: Iterable[str]) -> list[str]:
    return [textwrap.fill(f"Note: {note}", WIDTH, subsequent_indent="  ") for note in notes]


def on_findings(fit: Fitted) -> list[str]:
    """The findings under a heading, which points to any warning that may undo them."""
    is_warned = any(note.severity is Severity.WARNING for note in fit.notes_on_result)
    heading = f"Findings ({ON_INTERVALS}{'; see the notes below first' * is_warned})"
    bullet = textwrap.TextWrapper(WIDTH, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False)
    return [heading, *map(bullet.fill, findings(fit)), ""]


def on_model(fit: Fitted) -> list[str]:
    lines = [
        textwrap.fill(f"{_LETTERS.get(label, label):<15} {value}", WIDTH, subsequent_indent=" " * 16)
        for label, value in facts(fit)
    ]
    undefined = [f"{fit.criteria.note}."] if fit.criteria.note else []
    return lines + wrapped_notes([*fit.notes, *undefined])
