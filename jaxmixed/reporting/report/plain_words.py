"""A fit's notes, sorted and reworded for a reader who does not write Python."""

from __future__ import annotations

from dataclasses import dataclass

from jaxmixed.notes import Note, Severity
from jaxmixed.reporting.report.findings import Findings

CRITERION_NAMES = {
    "bic_i_scaled": "Matsui's improved Bayesian information criterion, made independent of the units",
    "bic_i": "Matsui's improved Bayesian information criterion",
    "bic": "the Bayesian information criterion",
    "aic": "Akaike's information criterion",
    "gic": "the generalized information criterion",
    "caic": "the conditional Akaike information criterion",
}


@dataclass(frozen=True)
class Caution:
    words: str
    detail: str | None = None


def sort_notes(findings: Findings) -> tuple[list[Caution], list[Note], list[Note]]:
    """The warnings, the notes on reading the data, and the other notes."""
    fit = findings.fitted
    reading = list(fit.data.notes) if fit.data is not None else []
    notes = [*findings.notes, *fit.convergence.notes]
    cautions, others = [], []
    for note in notes:
        if note.plain_words:
            cautions.append(Caution(note.plain_words, note))
        elif note.severity is not Severity.REMARK:
            cautions.append(Caution(note))
        elif note not in reading:
            others.append(note)
    # A run also warns of what no note holds. One warning may join several notes.
    cautions += [Caution(text) for text in findings.warnings if not any(note in text for note in notes)]
    return cautions, reading, others
