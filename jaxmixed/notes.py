"""What a fit has to say: each kind of note, with its severity and its plain words.

Code tells notes apart by `Note.code`, never by their wording. Saved models hold the codes, so one that has
been released stays.
"""

from __future__ import annotations

from collections.abc import Iterable
from enum import Enum
from typing import Any, NamedTuple

from jaxmixed.errors import warn_user


class Severity(Enum):
    REMARK = "remark"  # in `notes` only
    CAUTION = "caution"  # also among the report's warnings
    WARNING = "warning"  # also a FitWarning


class Kind(NamedTuple):
    severity: Severity
    plain_words: str | None = None  # for a reader who does not write Python; None if the text is plain
    names_subjects: bool = False  # the text may give a label, row or value, so it is saved only with subjects


# Notes on the input.
KINDS = {
    "reading": Kind(Severity.REMARK),
    "left_out": Kind(Severity.CAUTION),
    "rows_dropped": Kind(Severity.WARNING),
    "doubtful_reading": Kind(Severity.WARNING),
    "in_utc": Kind(Severity.CAUTION),
    "no_overlap": Kind(
        Severity.WARNING,
        "The curves within each subject follow one another in time, and were not laid on top of each other. "
        "If they are days, add --period 24h; otherwise add --since-first.",
    ),
    "term_dropped": Kind(Severity.WARNING),
    "implied_period": Kind(
        Severity.WARNING,
        "The curves were made to end where they start, as if the first and the last time were one whole "
        "cycle apart. Give the true length of the cycle with --period.",
    ),
}

# Notes on the model and its fit.
KINDS |= {
    "remark": Kind(Severity.REMARK),
    "numeric_codes": Kind(Severity.CAUTION),
    "not_converged": Kind(
        Severity.WARNING,
        "The calculation stopped before it found the best fit, so do not rely on these curves yet. Allow "
        "more steps with --max-steps, or try smaller basis sizes.",
    ),
    "unidentified": Kind(
        Severity.CAUTION,
        "No subject was followed over the whole time range. A subject's curve can be trusted near its own "
        "visits; far from them it rests on assumption, not on data.",
    ),
    "mean_undetermined": Kind(
        Severity.WARNING,
        "Part of the time range has too few measurements for so flexible a model, so do not rely on the "
        "curves between the measured times. Run the smooth command, which bridges such gaps, or add "
        "--knots visits.",
    ),
    "subjects_undetermined": Kind(
        Severity.WARNING,
        "The visits are too far apart for so flexible a model, so do not rely on the subjects' curves "
        "between the measured times. Run the smooth command, which bridges such gaps, or add --knots visits.",
    ),
    "few_times": Kind(
        Severity.CAUTION,
        "There are so few different times that measurement error cannot be separated from real differences "
        "between subjects. The mean curve is sound; treat the subjects' curves and their bands with care.",
    ),
    "outliers": Kind(
        Severity.WARNING,
        "Some measurements lie far from the same subject's others, and were given little weight. The plots "
        "ring them. Check them for typing errors; if they are right, run again with --outliers keep.",
        names_subjects=True,
    ),
    "many_ties": Kind(Severity.CAUTION),
    "extreme_values": Kind(
        Severity.CAUTION,
        "Many measurements lie far from the same subject's others. They count in full toward the means, but "
        "the subjects' own curves pass them by. The plots ring them.",
        names_subjects=True,
    ),
    "extreme_subjects": Kind(
        Severity.WARNING,
        "A few subjects lie far beyond all the others, as if in other units, and count for less in the mean "
        "curve. Check them; to count all alike, run again with --outliers keep.",
        names_subjects=True,
    ),
    "no_replicates": Kind(Severity.WARNING),
    "unbounded_curves": Kind(Severity.CAUTION),
    "other_scale": Kind(Severity.REMARK),
    "other_family": Kind(Severity.CAUTION),
    "overdispersed": Kind(
        Severity.WARNING,
        "The counts scatter more than this kind of model allows, so the intervals are too narrow and the "
        "curves follow noise. For counts without an upper end, run again with --family negative_binomial.",
    ),
    "excess_zeros": Kind(
        Severity.WARNING,
        "More of the counts are zero than this kind of model allows, which distorts the centiles and the "
        "subjects' bands. Run again with --family zero_inflated_poisson or zero_inflated_negative_binomial.",
    ),
    "outliers_kept": Kind(
        Severity.WARNING,
        "Some measurements lie far from the same subject's others, and pull the curves toward them. The "
        "plots ring them. Check them for typing errors.",
        names_subjects=True,
    ),
    "no_noise": Kind(
        Severity.CAUTION,
        "The curves pass almost exactly through the measurements, so the intervals may be too narrow. Check "
        "that the values are raw measurements, not already smoothed or filled in.",
    ),
}

# What `diagnosis` finds.
KINDS |= {
    "duplicated_rows": Kind(
        Severity.WARNING,
        "Some rows are exact copies of others, as happens when tables are merged. That makes the results "
        "look more certain than they are. Remove the copies and run again.",
    ),
    "carried_forward": Kind(
        Severity.WARNING,
        "Many subjects end in repeats of one value, as when the last measurement is copied into missed "
        "visits. Such copies distort the curves and make them look more certain than they are. Remove them "
        "and run again; missed visits need no filling in.",
    ),
    "baseline_row": Kind(
        Severity.WARNING,
        "The baseline is used twice: as a measurement, and as something to adjust for. That undoes the "
        "adjustment, so do not rely on the differences between groups. Remove the baseline rows.",
    ),
    "copy_of_time": Kind(
        Severity.WARNING,
        "One of the covariates is the time under another name, so the curves and the differences between "
        "groups miss part of their change over time. Leave it out, and use --varying for such effects.",
    ),
    "movers": Kind(
        Severity.WARNING,
        "Some labels appear in two places at different times, like patients who moved to another site, and "
        "each was counted as two. Give all their rows the place where they started, and run again.",
        names_subjects=True,
    ),
    "far_time": Kind(
        Severity.WARNING,
        "A time lies far from all the others, which distorts the curves. If it is a typing error or a code "
        "for a missing time, correct or remove it and run again.",
        names_subjects=True,
    ),
    "reused_labels": Kind(
        Severity.WARNING,
        "The same labels seem to be used for different subjects in different groups, and those subjects were "
        "treated as one. Give --subject both the group's column and the label's, and run again.",
    ),
    "several_series": Kind(
        Severity.WARNING,
        "One label seems to hold several series of measurements, such as several days, or subjects of "
        "different groups. Their errors are correlated, so do not rely on the intervals. Give the column "
        "that tells a subject's series apart as --within, or add the group's column to --subject.",
    ),
    "correlated_residuals": Kind(
        Severity.WARNING,
        "A subject's measurements stay above or below its curve for long stretches (they are correlated), so "
        "the curves miss some detail and the intervals are too narrow. Run the smooth command, or allow "
        "larger sizes with --mean-basis and --random-basis.",
    ),
    "correlated_replicates": Kind(
        Severity.WARNING,
        "Measurements of a subject at the same time share much of their error (they are correlated), so the "
        "intervals are too narrow. If they are replicates of one sample, average them; if they are of "
        "several days, add --within.",
    ),
    "groups_share_a_mean": Kind(
        Severity.WARNING,
        "The groups differ in their mean, and the model lets them differ only in spread, so the mean curve "
        "is not the average of all subjects. Name the groups in --varying too.",
    ),
    # `Fit.test` warns of these two.
    "unequal_spread": Kind(
        Severity.CAUTION,
        "Subjects differ from each other much more in one group than in another. The test between the groups "
        "assumes that they do not, so do not rely on its p-value. Name the groups in --spread-by.",
    ),
    "unequal_ranges": Kind(
        Severity.CAUTION,
        "The groups were measured over different stretches of time, so a difference between them may not be "
        "real. Compare them only over the times that they share.",
    ),
}

# Notes on a selection.
KINDS |= {
    "top_of_range": Kind(
        Severity.WARNING,
        "The best model was among the most flexible that were tried, so the curves may miss some detail. Run "
        "the smooth command, which finds the flexibility itself, or allow larger sizes with --mean-basis and "
        "--random-basis.",
    ),
    "top_of_range_but_bic": Kind(
        Severity.WARNING,
        "The best model was among the most flexible that were tried, but a stricter score prefers a simpler "
        "one, so the curves may follow some noise. Add --criterion bic for that one, or run the smooth "
        "command.",
    ),
    "passed_over": Kind(
        Severity.CAUTION,
        "Some models fitted the measurements better but swung wildly between them, so they were not chosen, "
        "and the curves may miss some detail. Run the smooth command, or add --knots visits.",
    ),
    "criterion_undefined": Kind(
        Severity.WARNING, "Some of the models could not be given a score, so they could not be chosen."
    ),
    "candidates_not_converged": Kind(
        Severity.WARNING,
        "The calculation did not finish for some of the models, which may therefore have scored too badly.",
    ),
}


class Note(str):
    """A note's text, which also knows its kind."""

    code: str

    def __new__(cls, code: str, text: str) -> Note:
        if code not in KINDS:
            raise KeyError(f"{code!r} is not in notes.KINDS")
        note = super().__new__(cls, text)
        note.code = code
        return note

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.code, str(self)

    @property
    def severity(self) -> Severity:
        return KINDS[self.code].severity

    @property
    def plain_words(self) -> str | None:
        return KINDS[self.code].plain_words

    @property
    def names_subjects(self) -> bool:
        return KINDS[self.code].names_subjects


def warn_of(notes: Iterable[Note]) -> None:
    """A FitWarning for each note that is that severe."""
    for note in notes:
        if note.severity is Severity.WARNING:
            warn_user(note)


def texts_of(notes: Iterable[Note]) -> tuple[str, ...]:
    """Plain strings, to hand to users."""
    return tuple(map(str, notes))
