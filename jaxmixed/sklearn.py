"""A scikit-learn transformer from repeated measurements to component scores."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

try:
    from sklearn.base import BaseEstimator, TransformerMixin
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError(
        "jaxmixed.sklearn needs scikit-learn. Install it with: pip install 'jaxmixed[sklearn]'"
    ) from error

import jaxmixed as jm
from jaxmixed import checks
from jaxmixed.data.readers.frames import as_frame
from jaxmixed.errors import DataError
from jaxmixed.inference.curves.components import component_names

__all__ = ["CurveScores", "by_subject"]


def by_subject(data: Any, subject: str = "subject") -> pd.DataFrame:
    """Long data as one row a subject, indexed by sorted label: the form that cross-validation can split.

    A column that is constant within every subject keeps plain values; the others hold a list in each cell.
    """
    frame = as_frame(data, text_columns=(subject,))
    _labels(frame, subject)
    groups = frame.groupby(subject, observed=True)
    columns = {}
    for name in frame.columns.drop(subject):
        constant = groups[name].nunique(dropna=False).max() == 1
        columns[name] = groups[name].first() if constant else groups[name].apply(list)
    return pd.DataFrame(columns)


class CurveScores(TransformerMixin, BaseEstimator):
    """Each subject's scores on the leading components of the subjects' curves.

    X is either long, with a row a measurement, or has a row a subject, as from `by_subject`. The result is a
    frame with a row a subject: for long X in sorted label order, and otherwise in the order of X's rows. Only
    the second form works in cross-validation, which splits X and y by row.

    Args:
        n_components: The number of scores. Those beyond the rank of the fitted Γ are zero.
        subject, time, value: Column names.
        mean_basis, random_basis: With both, the model is `jaxmixed.fit`'s; otherwise `jaxmixed.smooth`'s.
        domain: The ends of the bases. By default the range of the training times, beyond which the curves
            are extrapolated.
        options: Further arguments for `fit` or `smooth`, such as {"weights": "w"}.

    Attributes:
        fit_: The fitted model.
    """

    def __init__(
        self,
        n_components: int = 3,
        *,
        subject: str = "subject",
        time: str = "time",
        value: str = "value",
        mean_basis: int | None = None,
        random_basis: int | None = None,
        domain: Any = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.n_components = n_components
        self.subject = subject
        self.time = time
        self.value = value
        self.mean_basis = mean_basis
        self.random_basis = random_basis
        self.domain = domain
        self.options = options

    def fit(self, X: Any, y: Any = None) -> CurveScores:
        """Fit the curves. `y` is not used, beyond a check that it lines up with the result's rows."""
        checks.integer("n_components", self.n_components, 1)
        frame = as_frame(X, text_columns=(self.subject,))
        if y is not None and not self._is_nested(frame):
            _check_alignment(frame, self.subject, y)
        settings = self.get_params(deep=False)
        del settings["n_components"], settings["options"]
        entry: Any = jm.smooth if None in (self.mean_basis, self.random_basis) else jm.fit
        allowed = [name for name in inspect.signature(entry).parameters if name not in ("data", *settings)]
        for name in self.options or {}:
            checks.choice(f"Each of the options for {entry.__name__}", name, allowed)
        model = entry(self._long(frame)[0], **settings, **(self.options or {}))
        checks.integer("n_components", self.n_components, 1, model.random_basis)
        self.fit_: jm.Fit = model
        self.feature_names_in_ = np.asarray(frame.columns, dtype=object)
        self.n_features_in_ = len(frame.columns)
        return self

    def transform(self, X: Any) -> pd.DataFrame:
        """Scores from each subject's own rows in X alone. A subject without a usable row scores zero."""
        check_is_fitted(self)
        long, index = self._long(as_frame(X, text_columns=(self.subject,)))
        scores = self.fit_.scores(long, self.n_components, extrapolate=self.domain is None)
        return scores.reindex(range(len(index)), fill_value=0.0).set_axis(index)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        check_is_fitted(self)
        return np.asarray(component_names(self.n_components), dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _is_nested(self, frame: pd.DataFrame) -> bool:
        values = _column(frame, self.value)
        return _holds_lists(values) or self.subject not in frame and frame.index.name == self.subject

    def _long(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, pd.Index]:
        """Long rows whose subjects are positions in the result, and the result's index."""
        if not self._is_nested(frame):
            labels = _labels(frame, self.subject)
            return frame.assign(**{self.subject: labels.get_indexer(frame[self.subject])}), labels
        # Positions, not labels: a resampled X may hold a subject twice.
        rows = frame.reset_index(drop=True).assign(**{self.subject: np.arange(len(frame))})
        listed = [name for name in rows.columns if _holds_lists(rows[name])]
        try:
            return (rows.explode(listed, ignore_index=True).infer_objects() if listed else rows), frame.index
        except ValueError:
            raise DataError(
                f"In some row of X the lists in {', '.join(map(repr, listed))} differ in length. "
                "Give one entry of each for every measurement."
            ) from None


def _holds_lists(column: pd.Series) -> bool:
    return column.dtype.kind == "O" and any(map(pd.api.types.is_list_like, column))


def _column(frame: pd.DataFrame, name: str) -> pd.Series:
    if name not in frame:
        raise DataError(f"There is no column {name!r}. The table has {', '.join(map(repr, frame.columns))}.")
    return frame[name]


def _labels(frame: pd.DataFrame, subject: str) -> pd.Index:
    """The subjects' labels, in the order of pandas' groupby."""
    if (missing := _column(frame, subject).isna()).any():
        raise DataError(f"Column {subject!r} is missing in row {missing.idxmax()}. Fill it in or remove it.")
    return frame.groupby(subject, observed=True).size().index


def _check_alignment(frame: pd.DataFrame, subject: str, y: Any) -> None:
    labels = _labels(frame, subject)
    remedy = f"Build y with data.groupby({subject!r}), or take both X and y from by_subject(data)."
    if len(y) != len(labels):
        raise DataError(f"y has {len(y):,} entries, but X has {len(labels):,} subjects. {remedy}")
    if not isinstance(y, pd.Series | pd.DataFrame) or y.index.equals(pd.RangeIndex(len(y))):
        return
    owners = list(y.index)
    if set(owners) != set(labels) and frame.index.is_unique and y.index.isin(frame.index).all():
        owners = list(frame.loc[y.index, subject])  # y was picked from X's rows
    if set(owners) == set(labels) and owners != list(labels):
        raise DataError(f"y is not in the order of the sorted subjects, as the scores are. {remedy}")
