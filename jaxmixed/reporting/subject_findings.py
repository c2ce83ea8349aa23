"""What a fit found about its subjects, in sentences: how they vary, who left, and who or what is unusual."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxmixed.data.readers.source import count
from jaxmixed.diagnostics.evidence import is_significant
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.outliers import find_outliers
from jaxmixed.inference.curves.predictive import has_distribution
from jaxmixed.inference.curves.profiles import Profile, estimable, typical_values
from jaxmixed.inference.curves.spans import time_spans
from jaxmixed.inference.curves.tables import normal_quantile
from jaxmixed.model.links import IDENTITY
from jaxmixed.model.rows import Schedule
from jaxmixed.reporting.wording import curves_name, figure, group_name, moment, value_name

LEFT = (0.1, 0.25, 0.5, 0.75)  # drop-out is looked at when these shares of the subjects have left
FEWEST_ON_A_SIDE = 5
NOTABLE = 0.1  # in standard deviations of the subjects' curves
MOST_NAMED = 3


def _mean_at(fit: Fitted, time: float, weighting: str) -> float:
    """The overall mean on the model's scale; NaN if the design cannot estimate it."""
    profile, times = Profile.of(fit, {}, weighting), np.array([time])
    mean = fit.model.mean(times, profile.row) @ fit.estimates.mean_coef
    return float(mean[0]) if estimable(fit, [profile], times)[0] else np.nan


def on_variation(fit: Fitted) -> str:
    """A sentence on how much subjects vary at the middle of the domain."""
    basis, link, model = fit.model.random, fit.model.response.link, fit.model
    time = float(basis.breaks()[basis.size // 2] if basis.at_visits else basis.grid(3)[1])
    loadings = fit.estimates.loadings(model, np.array(time))
    if not any(fit.estimates.ranks):
        return "Subjects do not differ from the mean by more than the noise explains."
    sd, text = float(np.linalg.norm(loadings)), f"At {moment(fit, time)}, "
    if link == IDENTITY:  # a normal range would often pass zero for skewed values
        text += f"{curves_name(fit)}s differ from their mean with a standard deviation of {figure(sd, sd)}"
    else:
        mean = _mean_at(fit, time, "first")
        if np.isnan(mean):
            return ""
        low, high = link.inverse(mean + normal_quantile(0.5) * sd * np.array([-1, 1]))
        error = min(high - low, abs(low) or np.inf) / 5
        text += f"the model has the middle half of {curves_name(fit)}s "
        text += f"between {figure(low, error)} and {figure(high, error)}"
        text += f", for {group_name(typical_values(fit, {}))}" if model.mean.encoding else ""
    if model.noise_is_in_cov:
        text += ", noise included"
    elif model.response.has_noise_var and link == IDENTITY:
        sd = float(np.sqrt(np.mean(fit.noise_variance(Schedule.at(np.array([time]))))))
        text += f"; one measurement is typically off by {figure(sd, sd)}"
    if model.within is not None:
        share = np.sum(loadings[: basis.size] ** 2) / np.sum(loadings**2)
        text += f". Of the curves' variance there, {share:.0%} is between subjects "
        text += f"and the rest from one {fit.description.columns.within} to another"
    return f"{text}."


def on_drop_out(fit: Fitted) -> str:
    """Compares the curves of those who remain and of those who left, which use the rows before leaving."""
    if fit.data is None or fit.model.random.periodic or fit.cluster.distributed:
        return ""
    (first, last), basis, found = time_spans(fit), fit.model.bases[-1], []
    for time in np.unique(np.quantile(last, LEFT, method="higher")):
        remain, left = (first <= time) & (last >= time), last < time
        if min(remain.sum(), left.sum()) < FEWEST_ON_A_SIDE:
            continue
        curves = (fit.effects if fit.model.within is None else fit.within_effects) @ basis(time)
        # Welch's, since the curves of those who left long ago are nearer to the mean.
        error = np.sqrt(sum(curves[side].var(ddof=1) / side.sum() for side in (remain, left)))
        z, gap = (curves[remain].mean() - curves[left].mean()) / (error or np.inf), curves[remain].mean()
        sd = np.linalg.norm(basis(time) @ fit.estimates.factors[-1])
        if is_significant(abs(z), 2) and gap * np.sign(z) > NOTABLE * sd:
            found.append((abs(gap), time, gap, left.sum() / (remain | left).sum()))
    if not found:
        return ""
    (_, time, gap, share), link = max(found), fit.model.response.link
    everyone, remaining = link.inverse(_mean_at(fit, time, "equal") + np.array([0, gap]))
    if np.isnan(error := abs(everyone - remaining)):
        return ""
    return (
        f"Drop-out matters here. By {moment(fit, time)}, {share:.0%} of the {curves_name(fit)}s were no "
        f"longer measured, and their {value_name(fit)} was {'higher' if gap < 0 else 'lower'} than that of "
        f"the rest. The mean curve is that of everyone, as if none had left: {figure(everyone, error)} "
        f"there, against about {figure(remaining, error)} for those still observed. It holds if leaving "
        "depends only on what was measured."
    )


def on_unusual(fit: Fitted) -> list[str]:
    if fit.data is None or not has_distribution(fit):
        return []
    data, found, sentences = fit.data, find_outliers(fit), []
    if len(found.rows):
        row, label = found.rows[0], data.labels[data.subject[found.rows[0]]]
        when = pd.Index(data.given_times(found.rows[:1]))[0]
        if isinstance(when, float):
            when = f"{data.columns.time} {when:.10g}"
        else:
            when = str(when).removesuffix(" 00:00:00")
        verb, which = ("lie", "The farthest") if len(found.rows) > 1 else ("lies", "It")
        sentences.append(
            f"{count(len(found.rows), 'measurement')} of {data.n_obs:,} {verb} far from the subject's "
            f"others. {which} is {data.value[row]:.6g} for {data.columns.name_subject(label)} at {when}, "
            f"where about {figure(found.expected[0])} was expected."
        )
    if len(unusual := _unusual_subjects(fit)):
        names = "; ".join(data.columns.name_subject(label) for label in data.labels[unusual[:MOST_NAMED]])
        sentences.append(
            f"{count(len(unusual), curves_name(fit))} differ{'s' * (len(unusual) == 1)} from the rest by "
            f"more than normal variation explains{', above all' * (len(unusual) > MOST_NAMED)}: {names}."
        )
    return sentences or [
        f"No measurement{'' if fit.model.response.approximate else ' or ' + curves_name(fit)} stands out."
    ]


def _unusual_subjects(fit: Fitted) -> np.ndarray:
    """The subjects whose χ² distance from the mean passes Bonferroni's limit; the farthest first."""
    if fit.model.response.approximate:
        return np.zeros(0, dtype=np.intp)
    distance = fit.conditioner.residuals(fit.rows).distance
    sizes = np.maximum(fit.model.noise.sizes(fit.rows), 1)
    z = (np.cbrt(distance / sizes) - 1 + 2 / (9 * sizes)) * np.sqrt(4.5 * sizes)  # Wilson and Hilferty's
    beyond = np.flatnonzero(z > normal_quantile(1 - 0.02 / len(z)))
    return beyond[np.argsort(-z[beyond], kind="stable")]
