"""What a user should know of how `smooth` read the data."""

from __future__ import annotations

from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.notes import Note
from jaxmixed.selection.smoothing.ties import power_of_robustness

UNSURE_NOISE = 0.25  # in the variance of log σ²: its standard deviation is then unsure by a factor of 1.6


def remarks_on(fit: Fitted, repeats: float) -> list[Note]:
    """Notes on ties and noise. `repeats` is the share of ties, if they could matter."""
    notes, prior = [], fit.model.noise_prior
    if (power := power_of_robustness(repeats)) < 1 / 2:
        text = (
            f"In {repeats:.0%} of the steps from one visit to the next the value does not change, as with "
            "counts, scores or a floor. Rare values cannot then be told from errors, so "
            + ("even extreme rows keep much of their weight." if power else "all rows keep their weight.")
        )
        notes.append(Note("many_ties", text))
    if prior is not None and prior.posterior_var > UNSURE_NOISE:
        text = (
            "There are too few times to tell noise from differences between subjects by the data alone. "
            "Their split rests partly on the prior, and the intervals are wider for that."
        )
        notes.append(Note("few_times", text))
    return notes
