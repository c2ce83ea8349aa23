"""How a fit answers questions about its population, and the arrays that let it do so without its rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class EmpiricalErrors:
    """The errors of β as the independent subjects show them, in units of its model-based root.

    The data speak of d directions, `axes`. There, subject i has a matrix M_i of its adjusted leverage, and
    the degrees of freedom along u rest on Σ (uᵀ M_i u)².
    """

    axes: np.ndarray  # (q, d), orthonormal
    seen: np.ndarray  # (d,): the share of the variance along each axis that is not the prior's
    meat: np.ndarray  # (d, d): the sum of the squares of the subjects' scores
    pooled: np.ndarray  # (d, d): the same with weights under which all subjects count alike
    expected: np.ndarray  # (d, d): what the model expects of `pooled`
    alone: np.ndarray  # (d, d): the model's variance for what one subject alone determines
    excess: np.ndarray  # (d, d): what estimated weights add to the errors and hide in the residuals
    components: np.ndarray  # (k, d, d): orthonormal mixtures of the M_i
    remainder: np.ndarray  # (d, d): Σ M_i², less the components' squares


@dataclass(frozen=True, eq=False)
class Units:
    """What the independent subjects leave for judging effects that are constant within each."""

    df: int  # their number, less one for the mean and one for each such column
    between: np.ndarray  # (q,) booleans: the coefficients of those columns


@dataclass(frozen=True, eq=False)
class Marginal:
    """The population's average under a link: the inverse link of `marginal_design` times `coef`."""

    coef: np.ndarray
    root: np.ndarray  # it has more columns than rows if drifts of constant effects were fitted too
    errors: EmpiricalErrors
    with_errors: np.ndarray | None  # `coef` if gross errors counted in full; None if there are none


@dataclass(frozen=True, eq=False)
class Means:
    """The methods for a fit's means. The optional fields hold results where the rows cannot give them."""

    empirical: bool = False  # the default errors are the subjects' own, and not the model's
    marginal: bool = True  # averages follow the subjects seen; if not, they take them for normal
    errors: EmpiricalErrors | None = None
    units: Units | None = None
    average: Marginal | None = None
    with_errors: np.ndarray | None = None  # β if gross errors counted in full
