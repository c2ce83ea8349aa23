"""The message for basis sizes that the data cannot support."""

from __future__ import annotations

from dataclasses import replace

from jaxmixed.estimation.problem.identification import count_unidentified
from jaxmixed.estimation.problem.one_level import make_problems
from jaxmixed.estimation.problem.spaces import Unsupported, mean_space, random_space
from jaxmixed.model.basis import Polynomials
from jaxmixed.model.design import MeanDesign
from jaxmixed.selection.study import Study


def refusal(
    study: Study, mean_size: int, random_size: int, error: Unsupported, within_size: int | None = None
) -> str:
    """Why the data cannot support the model, and the largest size that they can."""
    if error.side is None:
        return f"{error}."
    sample = study.sample

    def usable(side: str, size: int, study: Study = study) -> bool:
        try:
            if side == "mean_basis":
                mean_space(sample, study.design(size))
            elif within_size is not None and side == "random_basis":
                random_space(sample, study.basis(size))
            else:
                # Any mean will do for the variances, and a constant always can be fitted.
                level = mean_space(sample, MeanDesign(Polynomials(1, *study.domain, 0)))
                random = random_space(sample, study.inner_basis(size))
                count_unidentified(next(make_problems(sample, [level], random)))
        except Unsupported:
            return False
        return True

    remedies = []
    sizes = {"mean_basis": mean_size, "random_basis": random_size}
    sizes |= {} if within_size is None else {"within_basis": within_size}
    for side, asked in sizes.items():
        if side == error.side == "mean_basis" and study.size_of_knots:
            remedies.append("Give fewer knots, with visits between them.")
        elif side == error.side or (side != "mean_basis" and not usable(side, asked)):
            largest = next((size for size in range(asked - 1, 0, -1) if usable(side, size)), None)
            remedies.append(
                f"The largest usable {side} is {largest}."
                if largest
                else f"No {side} up to {asked} is usable."
            )
    if study.knots == "equal" and study.kind == "bspline":
        visiting = replace(study, knots="visits")
        if all(usable(side, size, visiting) for side, size in sizes.items()):
            remedies.append('With knots="visits" the data support these sizes.')
    return f"{error}. {' '.join(remedies)}"
