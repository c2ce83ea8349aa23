"""A fit's state and its plain attributes. The other modules here each add one group of methods."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmixed.data.observations import Observations
from jaxmixed.distributed.cluster import Cluster
from jaxmixed.errors import DataError
from jaxmixed.model.design import encode_covariates
from jaxmixed.model.model import Model
from jaxmixed.problem import units
from jaxmixed.problem.batches import Rows
from jaxmixed.results.conditioning import Conditioner, Evidence, Targets
from jaxmixed.results.criteria import Criteria, score_trace
from jaxmixed.results.records import Convergence, Description, Estimates, Information, read_only
from jaxmixed.solvers.setup import make_objective, sample_for
from jaxmixed.solvers.solution import Solution, judge
from jaxmixed.threads import serial_blas

if TYPE_CHECKING:
    from jaxmixed.core import Compressed, Params
    from jaxmixed.formula.encoding import Encoding


def covariate_frame(data: Observations) -> pd.DataFrame | None:
    """The covariates, indexed by the input's row positions so that errors name the right row."""
    if data.covariates is None or data.kept is None:
        return data.covariates
    return data.covariates.set_axis(data.kept)


def rows_of(data: Observations, encoding: Encoding | None) -> Rows:
    covariates = encode_covariates(encoding, covariate_frame(data))
    return Rows(data.subject, data.time, data.value, data.weights, covariates, data.n_subjects)


@dataclass(frozen=True, eq=False, repr=False)
class FitBase:
    _model: Model
    _estimates: Estimates
    _criteria: Criteria
    _information: Information
    _description: Description
    _data: Observations | None  # None once saved without subjects; this process's share in a distributed fit
    convergence: Convergence
    notes: tuple[str, ...] = ()
    _cluster: Cluster = field(default_factory=Cluster)

    def __getstate__(self) -> dict[str, Any]:
        state = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return state | {"_cluster": Cluster(), "_model": replace(self._model, custom_penalty=None)}

    @property
    def mean_basis(self) -> int:
        """The number of basis functions in the mean curve."""
        return self._model.mean.basis.size

    @property
    def random_basis(self) -> int:
        """The number of basis functions in a subject's deviation from it."""
        return self._model.random.size

    @property
    def domain(self) -> tuple[Any, Any]:
        """The ends of the bases, in the user's kind of time."""
        low, high = self._description.axis.decode([self._model.random.low, self._model.random.high])
        return (float(low), float(high)) if isinstance(low, float) else (low, high)

    @property
    def n_subjects(self) -> int:
        return self._description.n_subjects

    @property
    def n_obs(self) -> int:
        return self._description.n_obs

    @property
    def n_dropped(self) -> int:
        """Rows of the input left out for a missing entry or a zero weight."""
        return self._description.n_dropped

    @property
    def mean_coef(self) -> np.ndarray:
        """β: the mean curve's coefficients, then those of each varying effect, then the constant effects."""
        return read_only(self._estimates.mean_coef)

    @property
    def mean_cov(self) -> np.ndarray:
        """The covariance of β, given Γ and σ²."""
        return read_only(self._estimates.mean_root @ self._estimates.mean_root.T)

    @property
    def random_cov(self) -> np.ndarray:
        """Γ."""
        return read_only(self._estimates.cov_factor @ self._estimates.cov_factor.T)

    @property
    def noise_var(self) -> float:
        """σ². Where the noise changes with time, its geometric mean over the rows."""
        return self._estimates.noise_var

    @property
    def random_coef(self) -> pd.DataFrame:
        """The γ_i: a row for each subject, indexed by its label."""
        labels = self._subject_data("random_coef").labels.rename(self._description.columns.subject)
        return pd.DataFrame(self._effects, index=labels, copy=True)

    @property
    def rank(self) -> int:
        """The rank of the fitted Γ."""
        return self._estimates.fitted_rank

    @property
    def singular(self) -> bool:
        """Γ has a lower rank than it was allowed. That is a valid result, and a common one."""
        return self.rank < self._model.rank

    @property
    def converged(self) -> bool:
        """The result is a maximum, by the first- and second-order conditions."""
        return self.convergence.converged

    @property
    def mean_penalty(self) -> float:
        """ζ; 0 without a penalty on the mean."""
        return self._model.mean_penalty.strength if self._model.mean_penalty else 0.0

    @property
    def reml(self) -> bool:
        return self._model.reml

    @property
    def loglik(self) -> float:
        """The marginal log-likelihood, without any penalty; the restricted one with `reml=True`."""
        return self._criteria.loglik

    @property
    def n_params(self) -> float:
        """The number of parameters; an effective number under penalties."""
        return self._criteria.n_params

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of the mean model."""
        return self._criteria.edf

    @property
    def aic(self) -> float:
        return self._criteria.aic

    @property
    def bic(self) -> float:
        """With n the number of subjects."""
        return self._criteria.bic

    @property
    def bic_i(self) -> float:
        """The paper's BIC_I, NaN where I(θ) is not positive definite. Under a penalty, the BIC of Konishi,
        Ando and Imoto for penalized estimates, of which BIC_I is the unpenalized case."""
        return self._criteria.bic_i

    @property
    def bic_i_scaled(self) -> float:
        """BIC_I made independent of the units and defined at singular fits."""
        return self._criteria.bic_i_scaled

    @cached_property
    def gic(self) -> float:
        """Konishi and Kitagawa's generalized information criterion; NaN for REML."""
        if self.reml:
            return float("nan")
        with serial_blas():
            return -2 * self.loglik + 2 * score_trace(self._solution("gic"), self._model)

    @cached_property
    def caic(self) -> float:
        """Vaida and Blanchard's conditional AIC, which judges the subjects' curves."""
        rows = self._evidence("caic").rows
        self._require_all_subjects("caic")
        estimate, variance = self._at_rows
        noise = np.broadcast_to(self._noise_variance(rows.time, rows.weights), estimate.shape)
        # The diagonal of the hat matrix is a row's prediction error variance over its noise variance.
        terms = np.log(2 * np.pi * noise) + ((rows.value - estimate) ** 2 + 2 * variance) / noise
        shape = self._model.noise_shape
        n_noise = (not self._model.known_variances) + (shape.dof if shape else 0)
        return float(self._cluster.sum(terms.sum())) + 2 * n_noise

    def information(self) -> np.ndarray:
        """The paper's I(θ) for θ = (β, vech Γ, σ²), with vech in `np.triu_indices` order."""
        return self._information.in_user_units(self.noise_var)

    @property
    def fitted(self) -> np.ndarray:
        """Each subject's curve at its rows, in the input's row order; NaN for a dropped row."""
        self._subject_data("fitted")
        return self._in_input_order(self._at_rows[0])

    @property
    def residuals(self) -> np.ndarray:
        """The values less `fitted`."""
        return self._in_input_order(self._subject_data("residuals").value - self._at_rows[0])

    def to_core(self) -> tuple[Params, Compressed]:
        """The parameters and the data as `jaxmixed.core` takes them, in the user's units."""
        import jax

        from jaxmixed import core

        rows, model = self._evidence("to_core").rows, self._model
        designs = model.mean(rows.time, rows.covariates), model.random(rows.time)
        with jax.enable_x64(True):
            data = core.compress(*designs, rows.value, rows.subject, model.precision(rows.time, rows.weights))
            return jax.device_put(
                core.Params(self.mean_coef, self.random_cov, np.float64(self.noise_var))
            ), data

    def _subject_data(self, purpose: str) -> Observations:
        if self._data is None:
            raise DataError(
                f"{purpose} needs the subjects' rows, and this model was saved without them. "
                "Use the full model, or give subjects' rows to predict as history."
            )
        return self._data

    def _require_all_subjects(self, purpose: str) -> None:
        if self._subject_data(purpose).n_subjects < self.n_subjects and not self._cluster.distributed:
            raise DataError(
                f"{purpose} needs all subjects, and this fit holds one process's share. "
                "Ask for it in every process of the distributed run."
            )

    def _evidence(self, purpose: str) -> Evidence:
        self._subject_data(purpose)
        return self._own_evidence

    @cached_property
    def _own_evidence(self) -> Evidence:
        return Evidence(rows_of(self._subject_data("This"), self._model.mean.encoding))

    @cached_property
    def _conditioner(self) -> Conditioner:
        return Conditioner(self._model, self._estimates)

    @cached_property
    def _effects(self) -> np.ndarray:
        return self._conditioner.effects(self._own_evidence)

    @cached_property
    def _at_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The curves' estimates and error variances at the kept rows."""
        rows = self._own_evidence.rows
        return self._conditioner.curves(self._own_evidence, Targets(rows.subject, rows.time, rows.covariates))

    def _noise_variance(self, times: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray | float:
        precision = self._model.precision(times, weights)
        return self.noise_var if precision is None else self.noise_var / precision

    def _in_input_order(self, values: np.ndarray) -> np.ndarray:
        data = self._subject_data("This")
        if data.kept is None:
            return read_only(values)
        spread = np.full(data.n_obs + data.n_dropped, np.nan)
        spread[data.kept] = values
        return read_only(spread)

    def _solution(self, purpose: str) -> Solution:
        """The solver's view of this fit. It is rebuilt on demand, since it is far larger than the fit."""
        self._require_all_subjects(purpose)
        if self._model.has_custom_penalty and self._model.custom_penalty is None:
            raise DataError(f"{purpose} needs the penalty function, which is not saved. Fit the model again.")
        objective = make_objective(
            sample_for(self._model, self._own_evidence.rows, self._cluster), self._model
        )
        estimates = self._estimates
        point = units.from_user(objective.problem, estimates.mean_coef, estimates.cov_factor, self.noise_var)
        return judge(objective, point, self.convergence.method, ())
