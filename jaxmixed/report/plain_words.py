"""A fit's notes, sorted and reworded for a reader who does not write Python."""

from __future__ import annotations

import re
from dataclasses import dataclass

from jaxmixed.report.findings import Findings

CRITERION_NAMES = {
    "bic_i_scaled": "Matsui's improved Bayesian information criterion, made independent of the units",
    "bic_i": "Matsui's improved Bayesian information criterion",
    "bic": "the Bayesian information criterion",
    "aic": "Akaike's information criterion",
    "gic": "the generalized information criterion",
    "caic": "the conditional Akaike information criterion",
}
# A note that matches one of these deserves a warning. The note itself is shown beneath the plain words.
_MEANINGS = {
    r"^The choice lies at the top": (
        "The best model was among the most flexible that were tried, so the curves may miss some detail. Run "
        "the smooth command, which finds the flexibility itself, or allow larger sizes with --mean-basis and "
        "--random-basis."
    ),
    r"^\w+ is undefined for": "Some of the models could not be given a score, so they could not be chosen.",
    r"^\d+ of the \d+ candidates stopped short": (
        "The calculation did not finish for some of the models, which may therefore have scored too badly."
    ),
    r"^Stopped short of a maximum": (
        "The calculation stopped before it found the best fit, so do not rely on these curves yet. Allow "
        "more steps with --max-steps, or try smaller basis sizes."
    ),
    r"^Some entries of Γ are unidentified": (
        "No subject was followed over the whole time range. A subject's curve can be trusted near its own "
        "visits; far from them it rests on assumption, not on data."
    ),
    r"^The data hardly determine the mean curve": (
        "Part of the time range has too few measurements for so flexible a model, so do not rely on the "
        "curves between the measured times. Run the smooth command, which bridges such gaps."
    ),
    r"^There are too few times": (
        "There are so few different times that measurement error cannot be separated from real differences "
        "between subjects. The mean curve is sound; treat the subjects' curves and their bands with care."
    ),
    r"^The noise variance is estimated as almost zero": (
        "The curves pass almost exactly through the measurements, so the intervals may be too narrow. Check "
        "that the values are raw measurements, not already smoothed or filled in."
    ),
}
# Notes about the input that need a look, and are plain as they stand.
_LOSSES = r"^((Dropped|Left out|That left)\b|Column .* enters as a number)"


@dataclass(frozen=True)
class Caution:
    words: str
    detail: str | None = None


def sort_notes(findings: Findings) -> tuple[list[Caution], list[str], list[str]]:
    """The warnings, the notes on reading the data, and the other notes."""
    fit = findings.fit
    reading = list(fit._data.notes) if fit._data is not None else []
    notes = findings.notes + [fit.convergence.message] * (not fit.converged)
    # One warning may join several notes.
    notes += [warning for warning in findings.warnings if not any(note in warning for note in notes)]
    cautions, others = [], []
    for note in notes:
        if meaning := next((words for start, words in _MEANINGS.items() if re.match(start, note)), None):
            cautions.append(Caution(meaning, note))
        elif re.match(_LOSSES, note) or any(note in warning for warning in findings.warnings):
            cautions.append(Caution(note))
        elif note not in reading:
            others.append(note)
    return cautions, reading, others
