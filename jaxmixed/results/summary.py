"""A fit in a few lines of text."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxmixed.results.fit import Fit

WIDTH = 100
BASIS_NAMES = {"bspline": "B-splines", "fourier": "Fourier terms", "gaussian": "Gaussian radial functions"}


class Text(str):
    """A string that a prompt or a notebook shows as it reads, without quotes."""

    def __repr__(self) -> str:
        return str(self)


def facts(fit: Fit) -> list[tuple[str, str]]:
    """Pairs of a label and a value, for the text and HTML summaries."""
    model, description = fit._model, fit._description
    columns, basis, encoding = description.columns, model.random, model.mean.encoding
    low, high = (f"{end:.10g}" if isinstance(end, float) else str(end) for end in fit.domain)
    kind = BASIS_NAMES[basis.kind] + (f" of degree {basis.degree}" if basis.kind == "bspline" else "")
    dropped = f" ({fit.n_dropped:,} dropped)" if fit.n_dropped else ""
    counts = f"{fit.n_obs:,} rows{dropped}, {fit.n_subjects:,} subjects"
    nodes, weights = basis.quadrature()
    between = np.average(np.sum((basis(nodes) @ fit._estimates.cov_factor) ** 2, axis=1), weights=weights)
    noise = np.sqrt(fit._noise_variance(nodes))
    criteria = {"AIC": fit.aic, "BIC": fit.bic, "BIC_I": fit.bic_i, "BIC_I scaled": fit.bic_i_scaled}
    entries = {
        "Data": f"{columns.value} against {columns.time}: {counts}",
        "Basis": f"mean_basis={fit.mean_basis}, random_basis={fit.random_basis} ({kind} on [{low}, {high}])",
        "Covariates": encoding and encoding.covariates,
        "Varying": encoding and encoding.varying,
        "Weights": columns.weights,
        "Mean penalty": model.mean_penalty
        and f"ζ = {fit.mean_penalty:.3g}, {fit.edf:.1f} effective parameters",
        "Γ": f"rank {fit.rank} of {fit.random_basis}"
        + (" (singular, which is a valid result)" if fit.singular else "")
        + (
            f", shrunk to a smooth structure with the weight of {model.cov_prior.strength:.3g} subjects"
            if model.cov_prior
            else ""
        ),
        "Subject sd": f"{np.sqrt(between):.4g} on average over time",
        "Noise sd": f"{np.min(noise):.4g} to {np.max(noise):.4g}, changing with time"
        if model.noise_shape
        else f"{noise:.4g}",
        "REML log-lik."
        if fit.reml
        else "Log-likelihood": f"{fit.loglik:.4f} with {round(fit.n_params, 1):g} parameters",
        "Criteria": ", ".join(
            f"{name} {value:.2f}" for name, value in criteria.items() if np.isfinite(value)
        ),
        "Convergence": fit.convergence.message,
    }
    return [(label, str(value)) for label, value in entries.items() if value]


def wrapped_notes(notes: Iterable[str]) -> list[str]:
    return [textwrap.fill(f"Note: {note}", WIDTH, subsequent_indent="  ") for note in notes]


def summarize(fit: Fit) -> Text:
    lines = [
        textwrap.fill(f"{label:<16}{value}", WIDTH, subsequent_indent=" " * 16) for label, value in facts(fit)
    ]
    undefined = [f"{fit._criteria.note}."] if fit._criteria.note else []
    return Text("\n".join(lines + wrapped_notes([*fit.notes, *undefined])))
