"""Effects with one subject on each side, as with one site in each arm."""

from __future__ import annotations

from jaxmixed.estimation.fitted.independent import has_no_replicates, units_of
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.notes import Note


def no_replicates(fit: Fitted) -> Note | None:
    if not has_no_replicates(fit):
        return None
    between, unit = units_of(fit).between, fit.description.columns.outer.subject
    terms = [name for name, at in fit.model.mean.term_positions.items() if between[at].any()]
    text = (
        f"No two values of {unit!r} agree in {', '.join(map(repr, terms))}, so that effect cannot be told "
        f"from the differences between one {unit} and the next. Its estimates get no standard error, "
        f"interval or test. Those need at least two of {unit!r} in some group."
    )
    return Note("no_replicates", text)
