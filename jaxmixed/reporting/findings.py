"""What a fit found about the mean and the groups, in sentences. Intervals are those of the curves' tables."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from jaxmixed.estimation.fitted.record import Fitted, remembered
from jaxmixed.inference.curves.averages import has_sound_average
from jaxmixed.inference.curves.curve import Curve
from jaxmixed.inference.curves.curves import averaged_contrast
from jaxmixed.inference.curves.mean_errors import default_correction
from jaxmixed.inference.curves.scales import View
from jaxmixed.inference.curves.tables import normal_quantile
from jaxmixed.inference.summaries.groups import MOST_LEVELS, Setting, group_span, main_factor, settings_for
from jaxmixed.inference.summaries.spans import Span
from jaxmixed.model.links import IDENTITY
from jaxmixed.reporting.subject_findings import on_drop_out, on_unusual, on_variation
from jaxmixed.reporting.wording import figure, group_name, moment, value_name, with_interval
from jaxmixed.runtime.threads import serial_blas

LEVEL = 0.95
MOST_COVARIATES, MOST_MEANS, ALL_PAIRS_UP_TO = 4, 4, 3
MOST_STRETCHES = 3
POINTS = 401


@remembered
@serial_blas()
def findings(fit: Fitted) -> tuple[str, ...]:
    encoding, factor = fit.model.mean.encoding, main_factor(fit)
    changes = encoding is not None and any(factor in used for used in encoding.varying_sources.values())
    by = factor if changes and encoding and len(encoding.levels[str(factor)]) <= MOST_MEANS else None
    sentences = [_on_mean(fit, setting) for setting in settings_for(fit, by)]
    for column in compared_columns(fit):
        pairs = _compared_pairs(fit, column)
        sentences += [_on_pair(fit, *pair, 1 - (1 - LEVEL) / len(pairs)) for pair in pairs]
    if not fit.is_given:  # given parameters may part the mean from the rows for any reason
        sentences.append(on_drop_out(fit) or "")
    return tuple(filter(None, [*sentences, on_variation(fit), *on_unusual(fit)]))


def compared_columns(fit: Fitted) -> list[str]:
    """The covariates whose groups the findings compare. Those with a curve come first."""
    if (encoding := fit.model.mean.encoding) is None:
        return []
    levels, varying = encoding.levels, frozenset().union(*encoding.varying_sources.values())
    usable = [
        c
        for c in encoding.columns
        if (len(levels[c]) <= MOST_LEVELS if c in levels else fit.data is not None)
    ]
    return sorted(usable, key=lambda column: column not in varying)[:MOST_COVARIATES]


def _half_widths(fit: Fitted, curve: Curve, quantile: float) -> np.ndarray:
    return curve.pointwise(default_correction(fit)).half_width(quantile)


def _with_limits(fit: Fitted, one: Curve, quantile: float) -> np.ndarray:
    """The estimate of a curve with one value, and its lower and upper limits."""
    return one.estimate + np.array([0, -1, 1]) * _half_widths(fit, one, quantile)


def _on_mean(fit: Fitted, setting: Setting) -> str:
    link, times = fit.model.response.link, fit.model.mean.basis.grid(POINTS, *group_span(fit, setting))
    curve = (contrast := averaged_contrast(fit, [setting], View(link, False), IDENTITY)).at(times)
    if not contrast.estimable(times).all():
        whom = f" for {group_name(setting)}" if setting else ""
        return f"The design cannot estimate the whole mean curve{whom}; see group_means."
    values, band = curve.estimate, contrast.band_quantile(curve, LEVEL)
    quantile, (low, high) = normal_quantile(LEVEL), (int(values.argmin()), int(values.argmax()))
    precision = max(np.ptp(values) / 10, np.median(_half_widths(fit, curve, quantile)))

    def change(first: int, last: int, quantile: float = quantile) -> np.ndarray:
        return _with_limits(fit, curve[[last]] - curve[[first]], quantile)

    def point(at: int, word: str = "at") -> str:
        error = precision if link == IDENTITY else min(precision, abs(values[at]) / 10)
        return f"{figure(values[at], error)} {word} {moment(fit, times[at])}"

    if np.isnan(_half_widths(fit, curve[[0, -1]], quantile)).any():
        return f"For {group_name(setting)}, one {fit.description.columns.outer.subject} alone gives the mean."
    who = f"For {group_name(setting)}, the" if setting else "The"
    who += f" {'mean' if link == IDENTITY else 'typical'} {value_name(fit)}"
    if fit.model.mean.basis.size == 1:
        return f"{who} is {figure(float(values[0]))}; with mean_basis=1 it cannot change."
    if np.abs(curve.root[0] - curve.root[-1]).max() <= 1e-9 * np.abs(curve.root).max():  # a cycle
        if change(low, high, band)[1] <= 0:
            return f"{who} shows no clear cycle: it stays near {figure(float(values.mean()))}."
        swing = with_interval(*change(low, high))
        return f"{who} is lowest, {point(low)}, and highest, {point(high)}: a range of {swing}."
    total = change(0, -1)
    verb = "rises" if total[1] > 0 else "falls" if total[2] < 0 else "goes"
    text = f"{who} {verb} from {point(0)} to {point(-1)}: a change of {with_interval(*total)}."
    ends = (0, -1) if values[0] < values[-1] else (-1, 0)
    turns = {high: "peaks at"} if change(ends[1], high, band)[1] > 0 else {}
    turns |= {low: "falls as low as"} if change(low, ends[0], band)[1] > 0 else {}
    on_the_way = " and ".join(f"{turns[at]} {point(at, 'near')}" for at in sorted(turns))
    text += f" On the way it {on_the_way}." * bool(turns)
    if fit.model.response.family is not None and link != IDENTITY and has_sound_average(fit):
        everyone = averaged_contrast(fit, [setting], View(link, True), IDENTITY)
        first, last = everyone.at(times[[0, -1]]).estimate
        encoding = fit.model.mean.encoding
        held = ", at average values of the other covariates," * bool(
            encoding and set(encoding.columns) - set(setting)
        )
        text += f" The average over all subjects{held} goes from {figure(first)} to {figure(last)}."
    return text


def _compared_pairs(fit: Fitted, column: str) -> list[tuple[Setting, Setting]]:
    """All pairs of a few groups, or each against the first. For a number, a high value against a low one."""
    settings, encoding = settings_for(fit, column), fit.model.mean.encoding
    if encoding is None or column not in encoding.levels:
        return [(settings[-1], settings[0])] if len(settings) > 1 else []
    pairs = [(later, earlier) for earlier, later in combinations(settings, 2)]
    return pairs if len(settings) <= ALL_PAIRS_UP_TO else pairs[: len(settings) - 1]


def _on_pair(fit: Fitted, first: Setting, second: Setting, level: float) -> str:
    """A sentence on two groups, which differ where the simultaneous band at `level` excludes zero."""
    span, view = Span(*group_span(fit, first, second)), View(fit.model.response.link, False)
    one, other, (back, name) = group_name(first), group_name(second), view.measure(None)
    if span.length <= 0:
        return f"The groups {one} and {other} were never seen at the same times, so they cannot be compared."
    contrast = averaged_contrast(fit, [first, second], view, back)
    times = fit.model.mean.basis.grid(POINTS, *span)
    if not contrast.estimable(times).all():
        return f"The design cannot estimate how {one} differs from {other} over the whole span; see contrast."
    curve, (nodes, weights) = contrast.at(times), span.quadrature(fit)
    if not curve.root.any():
        return ""
    if np.isnan(_half_widths(fit, curve[:: len(times) // 3], 1.0)).any():
        unit = fit.description.columns.outer.subject
        return f"With one {unit} on each side, {one} and {other} cannot be compared."

    def told(one: Curve) -> str:
        return with_interval(*back.inverse(_with_limits(fit, one, normal_quantile(LEVEL))))

    average, values = told(contrast.at(nodes).combined(weights[None] / span.length)), curve.estimate
    sides = np.sign(values) * (
        np.abs(values) > _half_widths(fit, curve, contrast.band_quantile(curve, level))
    )
    start = f"In {value_name(fit)}, {one}"
    if np.ptp(curve.root, axis=0).max() <= 1e-12 * np.abs(curve.root).max():
        verdict = {1: "is above", -1: "is below", 0: "does not clearly differ from"}[int(sides[0])]
        other += ", allowing for the other comparisons" if level > LEVEL and not sides[0] else ""
        return f"{start} {verdict} {other}: the {name} is {average}, which the model takes as constant."
    if not sides.any():
        return (
            f"{start} does not clearly differ from {other} at any one time. "
            f"The {name} is {average} on average."
        )
    found = [(side, word) for side, word in ((1, "above"), (-1, "below")) if side in sides]
    clauses = [
        f"{word} {whom} {_stretches(fit, times, sides == side)}"
        for (side, word), whom in zip(found, (other, "it"), strict=False)
    ]
    widest = int(np.abs(values * sides).argmax())
    return (
        f"{start} is {', and '.join(clauses)}. The {name} is {average} on average, and "
        f"{told(curve[[widest]])} at {moment(fit, times[widest])}."
    )


def _stretches(fit: Fitted, times: np.ndarray, chosen: np.ndarray) -> str:
    if chosen.all():
        basis = fit.model.random
        is_whole = bool(np.ptp(times) >= (1 - 1e-5) * (basis.high - basis.low))
        return "throughout" if is_whole else "at all the times that they share"
    edges = np.flatnonzero(np.diff(np.r_[False, chosen, False])).reshape(-1, 2)
    ends = [(times[first], times[last - 1]) for first, last in edges]
    if fit.model.random.periodic and chosen[0] and chosen[-1]:
        ends = [*ends[1:-1], (ends[-1][0], ends[0][1])]
    spans = [
        f"from {moment(fit, first)} to {moment(fit, last, False)}"
        if moment(fit, first) != moment(fit, last)
        else f"at {moment(fit, first)}"
        for first, last in ends
    ]
    return " and ".join(spans[:MOST_STRETCHES]) + ", among other times" * (len(spans) > MOST_STRETCHES)
