"""From covariate values to a row of the design, and whether the data can estimate what is asked of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmixed.data.readers.names import matching_names
from jaxmixed.errors import DataError, warn_user
from jaxmixed.estimation.fitted.record import Fitted, remembered
from jaxmixed.model.rows import covariate_frame

if TYPE_CHECKING:
    from jaxmixed.data.formula.encoding import Encoding

WEIGHTINGS = ("equal", "proportional")
NEGLIGIBLE = 1e-6


class Profile(NamedTuple):
    """Some covariate values, with the others at typical ones or averaged over.

    Attributes:
        values: Those that were named.
        row: (1, v + c), encoded; None for a model without covariates.
        varying_defects, constant_defects: For each column that was left out as redundant, how far the row is
            from the relation that made it so. The curve has that multiple of an effect that is not known.
    """

    values: Mapping[str, Any]
    row: np.ndarray | None
    varying_defects: np.ndarray = np.zeros(0)
    constant_defects: np.ndarray = np.zeros(0)

    @classmethod
    def of(
        cls, fit: Fitted, values: Mapping[str, Any] | None, weighting: str, name: str = "The group"
    ) -> Profile:
        """`weighting` is as in `Cells.weights`, and `name` is the argument's."""
        named, encoding = named_covariates(fit, values, name), encoding_of(fit)
        if encoding is None:
            return cls(named, None)
        if encoding.cells is None and weighting == "proportional":
            raise DataError(
                "weighting='proportional' needs the groups' sizes, which an earlier release did not save "
                "with this model. Fit and save it again."
            )
        return cls(named, *encoding.profile(named, weighting))

    def same_as(self, other: Profile) -> bool:
        return all(np.array_equal(*pair) for pair in zip(self[1:], other[1:], strict=True))  # type: ignore[arg-type]


@remembered
def encoding_of(fit: Fitted) -> Encoding | None:
    """The fit's, with the cells that a file of format 1 or 2 lacks counted from its rows."""
    encoding = fit.model.mean.encoding
    if encoding is None or encoding.cells is not None:
        return encoding
    if fit.data is not None and (frame := covariate_frame(fit.data)) is not None:
        return encoding.recounted(frame)
    if encoding.lacks_columns:
        warn_user(
            "An earlier release saved this model without its subjects, after leaving redundant columns out. "
            "It cannot tell which means and contrasts its design supports. Fit and save it again."
        )
    return encoding


def named_covariates(fit: Fitted, values: Mapping[str, Any] | None, name: str) -> dict[str, Any]:
    """The user's mapping, under the fit's own column names. `name` is its argument's."""
    encoding, named = fit.model.mean.encoding, {}
    known = encoding.reference if encoding else {}
    if not isinstance(values, Mapping | pd.Series | None):
        example = dict(list(known.items())[:1])
        raise DataError(f"{name} must map covariates to values, such as {example}; got {values!r}.")
    for column, value in ({} if values is None else values).items():
        if len(found := matching_names(known, column)) != 1:
            raise DataError(
                f"{name} names {column!r}, which is not a covariate of this fit. "
                f"It has {', '.join(map(repr, known)) or 'none'}."
            )
        if pd.api.types.is_list_like(value) or pd.isna(value):
            raise DataError(f"{name} must give one value for {column!r}; got {value!r}.")
        named[found[0]] = value
    return named


def typical_values(fit: Fitted, values: Mapping[str, Any]) -> dict[str, Any]:
    """The value of each covariate in a mean curve at `values`. A factor that it averages over is left out."""
    encoding = encoding_of(fit)
    return {} if encoding is None else encoding.typical(named_covariates(fit, values, "at"))


def estimable(
    fit: Fitted,
    profiles: Sequence[Profile],
    times: np.ndarray,
    derivative: int = 0,
    weights: np.ndarray | None = None,
    linear: bool = True,
) -> np.ndarray:
    """Whether the data determine one profile's curve, or the first's less the second's, at each time.

    With `weights` it is asked of that sum over the times. Unless the answer is `linear` in β, nothing unknown
    cancels, so every value that enters must be known.
    """
    if not linear:
        each = [estimable(fit, [one], times, order) for one in profiles for order in range(derivative + 1)]
        return np.all(each, axis=0) if weights is None else np.all(each).reshape(1)
    design, signed = fit.model.mean, list(zip((1, -1), profiles, strict=False))

    def cancels(parts: list[np.ndarray], sizes: np.ndarray) -> np.ndarray:
        total = sum(sign * part for (sign, _), part in zip(signed, parts, strict=True))
        if weights is not None:
            total, sizes = weights[None] @ total, np.abs(weights[None]) @ sizes
        return np.all(np.abs(total) <= NEGLIGIBLE * sizes, axis=1)

    known = np.full(len(times) if weights is None else 1, True)
    if (
        not any(len(one.varying_defects) + len(one.constant_defects) for one in profiles)
        and not design.aliases
    ):
        return known
    known &= np.all(np.abs(sum(sign * one.varying_defects for sign, one in signed)) <= NEGLIGIBLE)
    in_force = np.full(len(times), float(derivative == 0))
    if design.onset is not None:
        in_force = design.basis(times, derivative) @ design.onset
    known &= cancels(
        [np.outer(in_force, one.constant_defects) for one in profiles], np.abs(in_force)[:, None]
    )
    if design.aliases:
        columns = [
            design(times, np.repeat(np.asarray(one.row), len(times), axis=0), derivative) for one in profiles
        ]
        sizes = np.abs(columns).sum(axis=0) @ np.abs(design.null_space)
        known &= cancels([each @ design.null_space for each in columns], sizes)
    return known


def warn_of_inestimable(fit: Fitted, profiles: Sequence[Profile], others: int = 0) -> None:
    """Say why the curve of these profiles, and so many `others`, is NaN in whole or in part."""
    asked = " against ".join(str(dict(one.values)) for one in profiles if one.values) or "this mean"
    asked += f", and {others} more" * bool(others)
    if (encoding := encoding_of(fit)) and any(
        np.any(np.abs(np.r_[one[2:]]) > NEGLIGIBLE) for one in profiles
    ):
        warn_user(
            f"The design cannot estimate {asked}. The result is NaN, since it needs values of "
            f"{', '.join(map(repr, encoding.confounded))} that never occur together. Give values that do, or "
            "simplify the formula."
        )
    else:
        warn_user(
            f"The design cannot estimate {asked} at a visit that a group missed. There the result is NaN."
        )
