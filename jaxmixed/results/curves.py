"""The population's curves: the mean with bands, the covariance and its components."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxmixed import checks
from jaxmixed.errors import DataError
from jaxmixed.io.frames import matching_names
from jaxmixed.model.design import encode_covariates
from jaxmixed.results.bands import band_grid, band_quantile, path_length
from jaxmixed.results.base import rows_of
from jaxmixed.results.components import Components, Covariance, component_names, eigenfunctions
from jaxmixed.results.conditioning import Evidence
from jaxmixed.results.correction import mean_half_widths
from jaxmixed.results.prediction import Prediction, Uncertainty, normal_quantile, table_with_keys
from jaxmixed.results.records import read_only
from jaxmixed.results.spans import spanned_pairs

GRID_POINTS = 101
MAX_SURFACE_TIMES = 5000
TIMES_AT_ONCE = 1 << 14

# A sum of mean curves: each has a factor and one row of encoded covariates.
Contrast = list[tuple[float, np.ndarray | None]]


class Curves(Prediction):
    def mean_curve(
        self,
        times: Any = None,
        level: float = 0.95,
        derivative: int = 0,
        *,
        at: Mapping[str, Any] | None = None,
        extrapolate: bool = False,
        uncertainty: Uncertainty = "corrected",
        replicates: int = 200,
        seed: Any = 0,
    ) -> pd.DataFrame:
        """The mean curve with a pointwise interval and a simultaneous band.

        Args:
            times: By default an even grid over the domain.
            level: The coverage of the interval at each time, and of the band over the whole domain.
            derivative: 1 for velocity and 2 for acceleration, in the fit's time unit.
            at: Covariate values by column. Others are at their first level or their mean.
            extrapolate: Allow times outside the domain. The band's guarantee does not reach there.
            uncertainty, replicates, seed: As in `predict`.

        Returns:
            A row a time: the time, `estimate`, `se`, `lower`, `upper`, `band_lower` and `band_upper`.
        """
        contrast: Contrast = [(1, self._encoded(at, "at"))]
        return self._contrast_table(
            contrast, times, level, derivative, extrapolate, uncertainty, replicates, seed
        )

    def difference(
        self,
        first: Mapping[str, Any],
        second: Mapping[str, Any],
        times: Any = None,
        level: float = 0.95,
        derivative: int = 0,
        *,
        extrapolate: bool = False,
        uncertainty: Uncertainty = "corrected",
        replicates: int = 200,
        seed: Any = 0,
    ) -> pd.DataFrame:
        """The mean curve at the covariate values `first` less that at `second`. See `mean_curve`."""
        if self._model.mean.encoding is None:
            raise DataError("This fit has no groups to compare. Fit with varying= or covariates=.")
        contrast: Contrast = [(1, self._encoded(first, "first")), (-1, self._encoded(second, "second"))]
        return self._contrast_table(
            contrast, times, level, derivative, extrapolate, uncertainty, replicates, seed
        )

    def covariance(self, times: Any = None) -> Covariance:
        """The covariance and correlation of the subjects' curves, by default on an even grid."""
        positions, basis = self._grid(times), self._model.random
        if len(positions) > MAX_SURFACE_TIMES:
            raise DataError(f"times has {len(positions):,} entries; give at most {MAX_SURFACE_TIMES:,}.")
        loadings = basis(positions) @ self._estimates.cov_factor * (self.rank > 0)
        covariance = loadings @ loadings.T
        sd = np.sqrt(covariance.diagonal())
        sd = np.where(sd > 0, sd, np.nan)
        correlation = np.clip(covariance / np.outer(sd, sd), -1, 1)
        np.fill_diagonal(correlation, sd / sd)
        shown = self._description.axis.decode(positions)
        return Covariance(
            read_only(shown) if isinstance(shown, np.ndarray) else shown,
            *map(read_only, (covariance, correlation, spanned_pairs(self._reach, basis, positions))),
        )

    def components(self, n: int | None = None, times: Any = None) -> Components:
        """The first `n` principal components of the subjects' curves, in L² over the domain.

        By default `n` is the rank of Γ; components beyond it have no variance. Each function's integral is
        positive, or if that is zero, its first Legendre coefficient that is not.
        """
        n, positions = self._n_components(n), self._grid(times)
        eigenvalues, coefficients = self._eigenfunctions
        index = pd.Index(self._description.axis.decode(positions), name=self._description.columns.time)
        functions = pd.DataFrame(
            self._model.random(positions) @ coefficients[:, :n], index, component_names(n)
        )
        scores = None if self._data is None else self._score_table(self._effects, self._data.labels, n)
        share = eigenvalues[:n] / (eigenvalues.sum() or 1.0)
        return Components(read_only(eigenvalues[:n].copy()), read_only(share), functions, scores)

    def scores(self, history: Any, n: int | None = None, *, extrapolate: bool = False) -> pd.DataFrame:
        """The component scores of the subjects measured in `history`, a row each, without refitting."""
        n = self._n_components(n)
        given = self._observed(history)
        self._check_domain(given.time, extrapolate, "history")
        effects = np.zeros((0, self.random_basis))
        if given.n_obs:
            effects = self._conditioner.effects(Evidence(rows_of(given, self._model.mean.encoding)))
        return self._score_table(effects, given.labels, n)

    @cached_property
    def _eigenfunctions(self) -> tuple[np.ndarray, np.ndarray]:
        return eigenfunctions(self._model.random, self._estimates)

    def _n_components(self, n: int | None) -> int:
        return self.rank if n is None else checks.integer("n", n, 0, self.random_basis)

    def _score_table(self, effects: np.ndarray, labels: pd.Index, n: int) -> pd.DataFrame:
        scores = effects @ (self._model.random.gram() @ self._eigenfunctions[1][:, :n])
        scores[:, self.rank :] = 0
        index = labels.copy(deep=True).set_names([self._description.columns.subject])
        return pd.DataFrame(scores, index, component_names(n))

    def _grid(self, times: Any, extrapolate: bool | None = None) -> np.ndarray:
        if times is None:
            return np.linspace(self._model.random.low, self._model.random.high, GRID_POINTS)
        return self._positions(times, extrapolate)

    def _encoded(self, values: Mapping[str, Any] | None, name: str) -> np.ndarray | None:
        """One row of covariates, with typical values where none are given."""
        encoding = self._model.mean.encoding
        row = dict(encoding.reference) if encoding else {}
        if not isinstance(values, Mapping | pd.Series | None):
            example = dict(list(row.items())[:1])
            raise DataError(f"{name} must map covariates to values, such as {example}; got {values!r}.")
        for column, value in ({} if values is None else values).items():
            if len(found := matching_names(row, column)) != 1:
                raise DataError(
                    f"{name} names {column!r}, which is not a covariate of this fit. "
                    f"It has {', '.join(map(repr, row)) or 'none'}."
                )
            if pd.api.types.is_list_like(value) or pd.isna(value):
                raise DataError(f"{name} must give one value for {column!r}; got {value!r}.")
            row[found[0]] = value
        return encode_covariates(encoding, pd.DataFrame({column: [value] for column, value in row.items()}))

    def _contrast_design(self, contrast: Contrast, times: np.ndarray, derivative: int) -> np.ndarray:
        design = np.zeros((len(times), self._model.mean.size))
        for factor, row in contrast:
            covariates = None if row is None else np.broadcast_to(row, (len(times), row.shape[1]))
            design += factor * self._model.mean(times, covariates, derivative)
        return design

    def _contrast_table(
        self,
        contrast: Contrast,
        times: Any,
        level: float,
        derivative: int,
        extrapolate: bool,
        uncertainty: str,
        replicates: int,
        seed: Any,
    ) -> pd.DataFrame:
        quantile, root = normal_quantile(level), self._estimates.mean_root
        self._check_derivative(derivative)
        positions = self._grid(times, checks.flag("extrapolate", extrapolate))
        whole = self._contrast_design(contrast, band_grid(self._model.mean.basis), derivative)
        band = band_quantile(path_length(whole @ root), level)
        calibration = self._calibration(uncertainty, level, replicates, seed)
        errors = None if uncertainty == "plugin" else self._errors
        calibrated_band = 0.0 if calibration is None else calibration.of_band(whole)
        estimate, se, half_width, band_width = np.empty((4, len(positions)))
        for start in range(0, len(positions), TIMES_AT_ONCE):
            at = slice(start, start + TIMES_AT_ONCE)
            design = self._contrast_design(contrast, positions[at], derivative)
            estimate[at], se[at] = design @ self.mean_coef, np.linalg.norm(design @ root, axis=1)
            half_width[at], band_width[at] = mean_half_widths(errors, design @ root, quantile, band)
            if calibration is not None:
                half_width[at] = np.maximum(half_width[at], se[at] * calibration.of_mean(design))
        band_width = np.max([band_width, calibrated_band * se, half_width], axis=0)
        results = {
            "estimate": estimate,
            "se": se,
            "lower": estimate - half_width,
            "upper": estimate + half_width,
            "band_lower": estimate - band_width,
            "band_upper": estimate + band_width,
        }
        keys = {self._description.columns.time: self._description.axis.decode(positions)}
        return table_with_keys(keys, results)
