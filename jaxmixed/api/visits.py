"""The options of `fit` that do not go with basis="visits"."""

from __future__ import annotations

from jaxmixed.errors import DataError

_ALL_VISITS = "Its bases have one function for each distinct time."
_NO_NOISE = "Without replicates the noise cannot be told from the subjects' curves."
_ONLY_NEWTON = "Without replicates the noise is part of Γ, which needs method='auto' or 'newton'."
_REASONS = {
    **dict.fromkeys(("mean_basis", "random_basis", "degree", "knots", "period", "domain"), _ALL_VISITS),
    **dict.fromkeys(("mean_penalty", "penalty_matrix", "penalty"), "Its mean and covariance are free."),
    "rank": "Its covariance is unstructured.",
    "within": "It has one level. Give sites as covariates, or use B-splines.",
    **dict.fromkeys(("weights", "censored"), _NO_NOISE),
    **dict.fromkeys(("method", "optimizer"), _ONLY_NEWTON),
}


def refuse_with_visits(**others: bool) -> None:
    """Raise for the first of the `others` that is in use, saying why."""
    for name, used in others.items():
        if used:
            raise DataError(f"basis='visits' cannot be combined with {name}=. {_REASONS[name]}")
