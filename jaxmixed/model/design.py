"""The columns of the mean model: the mean curve, effects that are curves, and constant effects."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxmixed.model.basis import Basis
from jaxmixed.model.tables import DesignTable, Products, padded_to

if TYPE_CHECKING:
    from jaxmixed.data.formula.encoding import Encoding


def encode_covariates(encoding: Encoding | None, frame: pd.DataFrame | None) -> np.ndarray | None:
    """(N, v + c): the varying columns, then the constant ones. None for a model without covariates."""
    if encoding is None or frame is None:
        return None
    constant, varying = encoding.encode(frame)
    return np.hstack([varying, constant])


@dataclass(frozen=True)
class MeanDesign:
    """[F, F v_1, ..., F v_k, constant columns], where F is `basis`."""

    basis: Basis
    encoding: Encoding | None = None
    # Coefficients of a curve that multiplies the constant columns: 0 at a baseline, and 1 at other visits.
    onset: tuple[float, ...] | None = None
    # The coefficients that no row determines, each with a direction of β that changes no row. They stay at 0.
    aliases: tuple[tuple[int, tuple[float, ...]], ...] = ()

    @property
    def varying_names(self) -> tuple[str, ...]:
        return self.encoding.varying_names if self.encoding else ()

    @property
    def constant_names(self) -> tuple[str, ...]:
        return self.encoding.constant_names if self.encoding else ()

    @property
    def n_curves(self) -> int:
        return 1 + len(self.varying_names)

    @property
    def size(self) -> int:
        return self.basis.size * self.n_curves + len(self.constant_names)

    @property
    def names(self) -> tuple[str, ...]:
        curves = ("mean", *self.varying_names)
        return (*(f"{curve}[{k}]" for curve in curves for k in range(self.basis.size)), *self.constant_names)

    @property
    def constant(self) -> np.ndarray:
        """Coefficients of the function 1."""
        return np.concatenate([self.basis.constant, np.zeros(self.size - self.basis.size)])

    @property
    def null_space(self) -> np.ndarray:
        """(size, k): the directions of β that change no row of the fit."""
        return np.array([null for _, null in self.aliases]).reshape(-1, self.size).T

    def curve(self, index: int) -> slice:
        """The coefficients of the mean curve (0) or of a varying column (1, 2, ...)."""
        return slice(index * self.basis.size, (index + 1) * self.basis.size)

    @property
    def term_positions(self) -> dict[str, np.ndarray]:
        """Each term's coefficients in β. A term of both formulas has those of both."""
        if self.encoding is None:
            return {}
        everything, first_constant = np.arange(self.size), self.basis.size * self.n_curves
        terms: dict[str, list[int]] = {}
        for name, columns in self.encoding.varying_terms.items():
            terms[name] = [k for column in columns for k in everything[self.curve(1 + column)]]
        for name, columns in self.encoding.constant_terms.items():
            terms.setdefault(name, []).extend(first_constant + column for column in columns)
        return {name: np.array(positions) for name, positions in terms.items()}

    def __call__(self, times: np.ndarray, covariates: np.ndarray | None, derivative: int = 0) -> np.ndarray:
        """(..., size) for times (...) and encoded covariates (..., v + c), which a derivative holds fixed."""
        curve = self.basis(times, derivative)
        if covariates is None or self.encoding is None:
            return curve
        n_varying = self.n_curves - 1
        varying = [curve * covariates[..., j, None] for j in range(n_varying)]
        in_force = derivative == 0 if self.onset is None else (curve @ self.onset)[..., None]
        return np.concatenate([curve, *varying, covariates[..., n_varying:] * in_force], axis=-1)

    def table(self, columns: int, derivative: int = 0) -> DesignTable:
        """The design as arrays for a device to evaluate, padded to this many columns."""
        if self.encoding is None:
            return DesignTable(self.basis.table(columns, derivative))
        # The largest basis that these columns have room for, so that it does not add to the shapes.
        size = columns // self.n_curves
        curve, function = np.divmod(np.arange(self.basis.size * self.n_curves), self.basis.size)
        constants = self.n_curves + np.arange(len(self.constant_names))
        function = padded_to(np.r_[function, np.full(len(constants), size)], columns, value=size + 1)
        in_force = padded_to(np.array(self.onset or (), dtype=np.float64), size + 1)
        in_force[-1] = self.onset is None and derivative == 0
        products = Products(function, padded_to(np.r_[curve, constants], columns), in_force)
        return DesignTable(self.basis.table(size, derivative), products)
