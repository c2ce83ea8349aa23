"""The search behind `smooth`: basis sizes, the noise, the mean's roughness, then the shrinkage of Γ."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxmixed.distributed.cluster import Cluster
from jaxmixed.fitted.criteria import degrees_of_freedom, score_trace
from jaxmixed.fitted.making import estimates_of
from jaxmixed.linalg import symmetric_inverse
from jaxmixed.model.basis import Basis
from jaxmixed.model.design import MeanDesign
from jaxmixed.model.model import CovariancePrior, MeanPenalty, Model
from jaxmixed.model.noise import CONSTANT_NOISE
from jaxmixed.model.params import FactoredParams
from jaxmixed.model.rows import Rows
from jaxmixed.problem import units
from jaxmixed.problem.point import WhitenedPoint
from jaxmixed.problem.sample import standardize
from jaxmixed.solvers.estimate import refuse_unbounded
from jaxmixed.solvers.newton import newton
from jaxmixed.solvers.objective import Objective
from jaxmixed.solvers.setup import make_objective
from jaxmixed.solvers.solution import Solution, has_no_noise
from jaxmixed.tuning.noise import update_noise
from jaxmixed.tuning.strengths import marginal_strengths
from jaxmixed.tuning.structure import (
    FIRST_SHAPE,
    TOLERANCE,
    StructuredPoint,
    fit_structure,
    structured_point,
    target_dof,
)

# Strengths of the pull on Γ, in subjects: from all but imposing the structure to all but ignoring it.
SHRINKAGE = (2048.0, 512.0, 128.0, 32.0, 8.0, 2.0)
HOPELESS = 25.0  # a criterion this far above the best ends the walk along them
MAX_ROUNDS = 8
SETTLED = 0.05  # in the log noise variance; ten times as much in log ζ
WORTH_A_FINER_BASIS = 5.0  # in log-likelihood
# Effective parameters that a varying effect keeps beyond a straight line. A weak effect would otherwise be
# made exactly straight, with a band too narrow for what was smoothed away.
EFFECT_BENDS = 3.0
CROWDED = 0.7  # a mean that uses this share of its basis gets a finer one


@dataclass(frozen=True, eq=False)
class Stage:
    """A model part-way through tuning, with start values for its next fit."""

    model: Model
    parameters: FactoredParams | None = None
    shape: np.ndarray | None = None
    loglik: float = -np.inf
    edf: float = 0.0
    noise_evidence: float = 0.0
    change: float = np.inf


@dataclass(frozen=True, eq=False)
class Tuner:
    rows: Rows
    cluster: Cluster
    total_var: float  # around a least-squares mean, in the user's units
    roots: Callable[[MeanDesign], list[np.ndarray]]  # of the roughness penalty of each curve
    noise: str
    distinct_times: int
    advance: Callable[[int], object]

    def run(self, designs: Sequence[MeanDesign], bases: Sequence[Basis]) -> Stage:
        """`designs` and `bases` are the choices for the mean and the subjects, from coarse to fine."""
        varying_noise = self.noise != "constant"
        stage = self._structured(self._first(designs[0], bases[0]), varying_noise)
        for design in designs[1:]:
            if stage.edf < CROWDED * stage.model.mean.basis.size * stage.model.mean.n_curves:
                break
            stage = self._structured(self._first(design, bases[0], stage), varying_noise)
        self.advance(1)
        for basis in bases[1:]:
            finer = self._structured(self._first(stage.model.mean, basis, stage), varying_noise)
            if finer.loglik < stage.loglik + WORTH_A_FINER_BASIS:
                break
            stage = finer
        noise = stage.model.noise
        if self.noise == "auto" and noise.changes_with_time and stage.noise_evidence < 6 + 2 * noise.dof:
            stage = self._structured(replace(stage, model=replace(stage.model, noise=CONSTANT_NOISE)), False)
        self.advance(1)
        return self._shrunk(stage)

    def _first(self, design: MeanDesign, basis: Basis, earlier: Stage | None = None) -> Stage:
        """A barely penalized mean, with what an earlier stage knows that does not depend on the sizes."""
        root = np.vstack(self.roots(design))
        strength = 1e-3 * len(root) / (np.sum(root**2) * self.total_var)
        model = Model(design, basis, basis.size, mean_penalty=MeanPenalty(strength, np.sqrt(strength) * root))
        if earlier is None or earlier.parameters is None:
            return Stage(model)
        parameters = FactoredParams(None, np.eye(basis.size), earlier.parameters.noise_var)
        return Stage(replace(model, noise=earlier.model.noise), parameters, earlier.shape)

    def _objective(self, stage: Stage) -> tuple[Objective, WhitenedPoint]:
        objective = make_objective(
            standardize(self.rows, stage.model.noise, self.cluster), stage.model, structured=True
        )
        problem = objective.problem
        if stage.parameters is None:
            noise_var = problem.mean.residual_var / 4
            return objective, WhitenedPoint(
                np.zeros(problem.q), np.eye(problem.m), np.ones(problem.m), noise_var
            )
        return objective, units.from_user(problem, stage.parameters)

    def _standard_var(self, objective: Objective) -> float:
        return self.total_var / objective.problem.sample.scale**2

    def _structured(self, stage: Stage, varying_noise: bool) -> Stage:
        """Alternate between the structured covariance and the mean's and the noise's smoothing."""
        for _ in range(MAX_ROUNDS):
            objective, near = self._objective(stage)
            total_var = self._standard_var(objective)
            shape = FIRST_SHAPE if stage.shape is None else stage.shape
            solution = fit_structure(objective, structured_point(objective.problem, near, shape, total_var))
            assert isinstance(solution.point, StructuredPoint)
            stage = replace(self._retuned(stage, solution, varying_noise), shape=solution.point.shape)
            if stage.change < SETTLED:
                break
        return stage

    def _retuned(self, stage: Stage, solution: Solution, varying_noise: bool) -> Stage:
        """New strengths for the mean's curves, and a new noise shape, given the solution's variances."""
        if has_no_noise(solution.point):
            refuse_unbounded(replace(solution, gain=np.inf))
        problem, deviance, model = solution.objective.problem, solution.state.deviance, stage.model
        roots = self.roots(model.mean)
        precision = deviance.mean_hessian / 2
        moment = precision @ solution.point.mean - deviance.mean_gradient / 2
        penalties = [(root @ units.mean_frame(problem), root @ units.mean_origin(problem)) for root in roots]
        bends = min(EFFECT_BENDS, (min(self.distinct_times, model.mean.basis.size) - 2) / 3)
        least_free = bends * (np.arange(len(roots)) > 0)
        strengths = marginal_strengths(precision, moment, penalties, least_free) / problem.sample.n_subjects
        root = np.vstack([np.sqrt(strength) * root for strength, root in zip(strengths, roots, strict=True)])
        assert model.mean_penalty is not None
        change = abs(np.log(strengths[0] / model.mean_penalty.strength)) / 10
        parameters, evidence = units.to_user(problem, solution.point), 0.0
        if varying_noise:
            update = update_noise(model, estimates_of(solution), self.rows, self.cluster)
            model, evidence, change = (
                replace(model, noise=update.shape),
                update.evidence,
                max(change, update.change),
            )
            parameters = replace(parameters, noise_var=parameters.noise_var * update.level)
        edf = np.sum(symmetric_inverse(solution.state.total.mean_hessian) * deviance.mean_hessian)
        loglik = float(units.log_likelihood(problem, deviance.value))
        model = replace(model, mean_penalty=MeanPenalty(float(strengths[0]), root))
        return Stage(model, parameters, stage.shape, loglik, float(edf), evidence, change)

    def _shrunk(self, stage: Stage) -> Stage:
        """Free Γ from the structure by as much as an estimate of leave-one-subject-out error supports."""
        assert stage.parameters is not None
        target = stage.parameters.cov_factor @ stage.parameters.cov_factor.T
        varying_noise = stage.model.noise.changes_with_time

        def refitted(stage: Stage, strength: float, rounds: int) -> tuple[Stage, Solution]:
            stage = replace(stage, model=replace(stage.model, cov_prior=CovariancePrior(strength, target)))
            for _ in range(rounds):
                solution = newton(*self._objective(stage), tol=TOLERANCE)
                stage = self._retuned(stage, solution, varying_noise)
                if stage.change < SETTLED:
                    break
            assert stage.shape is not None
            dof = target_dof(solution, stage.shape, self._standard_var(solution.objective))
            prior = CovariancePrior(strength, target, dof)
            return replace(stage, model=replace(stage.model, cov_prior=prior)), solution

        stages, criteria = [], []
        for strength in SHRINKAGE:
            stage, solution = refitted(stage, strength, 2)
            # The GIC's trace allows for heavy tails, but with few subjects it comes out too small.
            dof = max(score_trace(solution, stage.model), degrees_of_freedom(solution, stage.model)[1])
            stages.append(stage)
            criteria.append(2 * (dof - stage.loglik))
            self.advance(1)
            if criteria[-1] > min(criteria) + HOPELESS:
                break
        # Averaging with Akaike weights is steadier than the minimum of so flat a criterion.
        weights = np.exp((min(criteria) - np.array(criteria)) / 2)
        logs = np.log(SHRINKAGE[: len(stages)])
        chosen = np.average(logs, weights=weights)
        return refitted(stages[int(np.argmin(np.abs(logs - chosen)))], float(np.exp(chosen)), 4)[0]
