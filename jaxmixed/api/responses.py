"""`transform`, `family`, `trials`, `exposure` and `censored`: their checks, and the model they make."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmixed import checks
from jaxmixed.data.observations import Observations
from jaxmixed.data.readers.convert import as_series
from jaxmixed.data.readers.source import locator
from jaxmixed.errors import DataError
from jaxmixed.model.families import FAMILIES, Family
from jaxmixed.model.families.family import start_values
from jaxmixed.model.links import IDENTITY, LARGEST_POWER, LINKS, TRANSFORMS, BoxCox, Link
from jaxmixed.model.possible import check_possible
from jaxmixed.model.response import NORMAL, Response
from jaxmixed.runtime.cluster import Cluster
from jaxmixed.runtime.threads import own_jax


@dataclass(frozen=True, eq=False)
class Outcome:
    """The options that describe the values, checked against each other."""

    link: Link = IDENTITY
    family: Family | None = None
    size: Any = None  # a column's name, an array or a number
    size_name: str = ""  # "trials" or "exposure", if the family takes one
    censored: Any = None  # a column's name, an array or True
    auto: bool = False

    @classmethod
    def of(
        cls, transform: Any, family: Any, trials: Any, exposure: Any, censored: Any, **others: Any
    ) -> Outcome:
        """The checked options. `others` says which of the options that may clash with them are in use."""
        auto = isinstance(transform, str) and transform == "auto"
        link, chosen = IDENTITY if auto else _transform(transform), checked_family(family)
        if isinstance(censored, bool | np.bool_):
            censored = bool(censored) or None
        sizes = {"trials": trials, "exposure": exposure}
        for name, size in sizes.items():
            if size is not None and name != (chosen and chosen.size):
                takers = " or ".join(repr(key) for key, each in FAMILIES.items() if each.size == name)
                raise DataError(f"{name}= belongs to family={takers}.")
        if chosen is not None:
            others = {"transform": transform is not None, "censored": censored is not None} | others
            refuse_with(f"family={chosen.name!r}", **others)
            return cls(LINKS[chosen.link], chosen, sizes.get(chosen.size or ""), chosen.size or "")
        if censored is not None:
            refuse_with(
                "censored=", **{name: used for name, used in others.items() if name not in _FOR_NORMAL_NOISE}
            )
        return cls(link, censored=censored, auto=auto)

    @property
    def approximate(self) -> bool:
        return self.family is not None or self.censored is not None

    def refuse_under_auto(self, **tied_to_a_scale: bool) -> None:
        given = [name for name, used in tied_to_a_scale.items() if used]
        if self.auto and given:
            raise DataError(
                f"transform='auto' cannot be combined with {given[0]}=, which belongs to one scale."
            )

    def with_columns(self, table: pd.DataFrame | None) -> tuple[pd.DataFrame | None, dict[str, Any]]:
        """The table with a column for what was given as an array, and the arguments of `observe`."""
        roles: dict[str, Any] = {}
        if self.size_name == "trials":
            roles["reading"] = "yes_no"
        for role, name, given in ("size", self.size_name, self.size), ("censored", "censored", self.censored):
            if role == "censored" and given is True:
                roles["reading"] = "limits"
            elif given is not None and not (role == "size" and isinstance(given, Real)):
                if table is None:
                    raise DataError(f"{name}= needs a table as data. Make one with from_wide or from_lists.")
                table, roles[role] = _as_column(table, name, given)
        return table, roles

    def response(self, data: Observations, table: pd.DataFrame | None, cluster: Cluster) -> Response:
        if self.link == IDENTITY and not (self.approximate or self.auto):
            return NORMAL
        size = checks.number(self.size_name, self.size) if isinstance(self.size, Real) else None
        if size is not None and self.size_name == "trials" and not size.is_integer():
            raise DataError(f"trials must be a whole number or a column; got {self.size!r}.")
        least = float(cluster.gather(data.value[data.value > 0].min(initial=np.inf)).min())
        link = self.link
        if isinstance(link, BoxCox):
            logs = np.log(data.value[data.value > 0])
            total, n = cluster.sum([logs.sum(), len(logs)])
            link = link.suited_to(total / max(n, 1))
        response = Response(link, self.family, size, _limits(data, cluster), least if least < np.inf else 1.0)
        check_possible(response, data, None if table is None else locator(table))
        return response


PLAIN = Outcome()
_FOR_NORMAL_NOISE = ("weights", "noise")
_ONLY_NEWTON = "EM and optax are written for one level of exact, normal rows. Use method='auto'."
_REASONS = {
    "transform": "The family's link already sets the scale of the curves.",
    "censored": "Censoring is written for normal noise only.",
    "weights": "The family fixes a row's noise. For rows that stand for more, give exposure= or trials=.",
    "noise": "Under a family the noise follows the curve.",
    "reml": "REML integrates β out of a normal likelihood, and this one is not normal.",
    "outliers": "Wrong rows are told by their normal residuals, which these rows do not have.",
    "method": _ONLY_NEWTON,
    "optimizer": _ONLY_NEWTON,
}


def refuse_with(option: str, **others: bool) -> None:
    """Raise for the first of the `others` that is in use, saying why it does not go with `option`."""
    for name, used in others.items():
        if used:
            raise DataError(f"{option} cannot be combined with {name}=. {_REASONS[name]}")


def _transform(transform: Any) -> Link:
    if transform is None:
        return IDENTITY
    if (
        isinstance(transform, Real)
        and not isinstance(transform, bool)
        and abs(float(transform)) <= LARGEST_POWER
    ):
        return BoxCox(float(transform)) if transform else TRANSFORMS["log"]
    if isinstance(transform, str) and transform in TRANSFORMS:
        return TRANSFORMS[transform]
    raise DataError(
        f"transform must be 'log', 'sqrt', 'auto' or a Box-Cox power from {-LARGEST_POWER:g} to "
        f"{LARGEST_POWER:g}; got {transform!r}."
    )


def checked_family(family: Any) -> Family | None:
    if family is None or isinstance(family, str):
        name = checks.choice("family, unless a jaxmixed.Family,", family or "normal", ("normal", *FAMILIES))
        return FAMILIES.get(name)
    if not isinstance(family, Family):
        raise DataError(
            f"family must be a name, such as 'poisson', or an instance of a subclass of jaxmixed.Family; "
            f"got {family!r}."
        )
    checks.choice("The family's link", family.link, LINKS)
    checks.choice("The family's size, unless None,", family.size or "trials", ("trials", "exposure"))
    _check_parameters(family)
    _check_traceable(family)
    return family


def _check_parameters(family: Family) -> None:
    if family.dispersion is None and not (
        isinstance(family.parameters, Mapping) and all(isinstance(name, str) for name in family.parameters)
    ):
        raise DataError(f"The family's parameters must map names to start values; got {family.parameters!r}.")
    starts = start_values(family)
    for name, start in starts.items():
        checks.number(f"The family's {name}", start)
    if isinstance(family.probabilities, str) or any(
        starts.get(name, 1) >= 1 for name in family.probabilities
    ):
        raise DataError(
            "The family's probabilities must be a tuple of names of its parameters, each with a start value "
            f"below 1; got {family.probabilities!r}."
        )


def _check_traceable(family: Family) -> None:
    names = list(start_values(family)) or ["dispersion"]
    try:
        with own_jax():
            shape = jax.eval_shape(family.log_density, *np.ones(3 + len(names))).shape
    except (TypeError, AttributeError) as error:
        reason = str(error).splitlines()[0]
        raise DataError(
            f"The family's log_density(value, eta, size, {', '.join(names)}) must be written in "
            f"jax.numpy: {reason}"
        ) from None
    if shape:
        raise DataError(f"The family's log_density must give one number for one row; got shape {shape}.")


def _as_column(table: pd.DataFrame, name: str, given: Any) -> tuple[pd.DataFrame, Any]:
    if not pd.api.types.is_list_like(given):
        return table, given
    column = as_series(given, name)
    if len(column) != len(table):
        raise DataError(
            f"{name}= has {len(column):,} entries for {len(table):,} rows. Give one for each row."
        )
    if isinstance(given, pd.Series) and not given.index.equals(table.index):
        raise DataError(f"The index of {name}= differs from the data's. Align them, or pass .to_numpy().")
    while name in table and not np.array_equal(table[name], column):
        name += "_"
    table = table.copy(deep=False)
    table[name] = column.array
    return table, name


def _limits(data: Observations, cluster: Cluster) -> tuple[float, float] | None:
    """The usual lower and upper limit, over the rows of all processes."""
    if data.censored is None:
        return None
    own = [
        np.unique(data.value[data.censored == 0])[:2],
        *(data.value[data.censored == side] for side in (-1, 1)),
    ]
    shares = cluster.gather_json("limits", [values.tolist() for values in own])
    exact, below, above = map(np.concatenate, zip(*shares, strict=True))
    if len(np.unique(exact)) < 2:
        raise DataError(
            f"Column {data.columns.value!r} has fewer than two different values that are not censored, so "
            "the noise has no scale. For whether a value passes the limit, use family='binomial'."
        )
    low = float(np.quantile(below, 0.5, method="lower")) if len(below) else -np.inf
    high = float(np.quantile(above, 0.5, method="higher")) if len(above) else np.inf
    return (low, high) if low < high else (float(below.min()), np.inf)
