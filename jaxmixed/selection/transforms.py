"""transform="auto": the scale on which the whole fit has the smallest AIC."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.estimation.problem.spaces import Unsupported
from jaxmixed.model.links import IDENTITY, TRANSFORMS, Link
from jaxmixed.notes import Note
from jaxmixed.selection.candidates import Choice
from jaxmixed.selection.study import Study

Result = TypeVar("Result", bound=Fitted | Choice)


def on_best_scale(study: Study, run: Callable[[Study, bool], Result], reml: bool) -> Result:
    """The result on the best scale. `run(study, reml)` gives one; REML does not compare across scales."""
    lowest = float(study.cluster.gather(study.data.value.min(initial=np.inf)).min())
    links: list[Link] = [IDENTITY, *[TRANSFORMS["sqrt"]] * (lowest >= 0), *[TRANSFORMS["log"]] * (lowest > 0)]
    scores, best, refusal = {}, None, None
    for link in links:
        own = replace(study, response=replace(study.response, link=link))
        try:
            result = run(own, False)
        except Unsupported as error:
            refusal = refusal or error
            continue
        scores[link] = _fit_of(result).criteria.aic
        if scores[link] == min(scores.values()):
            best = own, result
    if best is None:
        raise refusal or AssertionError
    result = run(best[0], True) if reml else best[1]
    return cast(Result, _with_note(result, _note(best[0].response.link, scores, lowest, reml)))


def _with_note(result: Fitted | Choice, note: Note) -> Fitted | Choice:
    """The result with this note in place of any advice to try a transform."""
    fit = _fit_of(result)
    noted = replace(fit, notes=(*(own for own in fit.notes if own.code != "other_scale"), note))
    if isinstance(result, Fitted):
        return noted
    candidates = tuple(replace(each, fit=noted) if each.fit is fit else each for each in result.candidates)
    return replace(result, best=noted, candidates=candidates)


def _fit_of(result: Fitted | Choice) -> Fitted:
    return result if isinstance(result, Fitted) else result.best


def _note(chosen: Link, scores: dict[Link, float], lowest: float, reml: bool) -> Note:
    def name(link: Link) -> str:
        return "no transform" if link == IDENTITY else f"transform={link.key!r}"

    behind = [
        f"{score - scores[chosen]:.1f} for {name(link)}" for link, score in scores.items() if link != chosen
    ]
    text = f"The likelihood chose {name(chosen)}"
    if behind:
        text += f": {'with reml=False, ' * reml}AIC is higher by {' and '.join(behind)}"
    if lowest < 0:
        text += ". Negative values rule out a root and a logarithm"
    elif lowest == 0:
        text += ". Zeros rule out a logarithm"
    return Note("remark", f"{text}.")
