"""The population's average under a transform or a family, as a marginal model of the measured values.

The average that a mixed model implies rests on the tails of its subjects' normal distribution, which the
likelihood hardly sees. Here the link of the average itself is linear in the mean's design. About any curve
μ, the working values η + (value − μ) / μ′ follow the normal model, whose covariances weigh each subject's
rows. This is a generalized estimating equation: with complete data and a free mean, it gives plain averages.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxmixed.core.linalg import block_diagonal
from jaxmixed.estimation.fitted.conditioning import Conditioner, squares
from jaxmixed.estimation.fitted.making import joint_root, make_record, with_groups
from jaxmixed.estimation.fitted.marginal_design import (
    BesideScaled,
    DesignWithDrifts,
    marginal_design,
    total_variance,
)
from jaxmixed.estimation.fitted.population import least_squares, prior_rows, with_open_mean
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.estimation.problem.sample import sample_under
from jaxmixed.estimation.solvers.driver import Method
from jaxmixed.estimation.solvers.estimate import estimate
from jaxmixed.model.covariance import CovariancePrior, Unstructured
from jaxmixed.model.design import MeanDesign
from jaxmixed.model.links import Link, Logit
from jaxmixed.model.model import Level, Model, NoisePrior
from jaxmixed.model.params import Estimates
from jaxmixed.model.response import NORMAL
from jaxmixed.model.rows import ROWS_PER_BATCH, Rows

MOST_STEPS, SETTLED = 30, 0.01  # of scoring; and the step, in standard errors, that ends them
FIRST_STEPS = (3, 3)  # of scoring, in rounds before the working variances are estimated
LEAST_NOISE = 0.05  # in the working model, as a share of the variance between curves
FLATTEST = 0.1  # the least share of the expected Jacobian that the observed one counts as
LARGEST_STEP = 1.5  # in the logarithm of any row's average, or of its odds
# The working covariances start from the mixed model's, and are held to those by this many subjects and rows.
SUBJECTS_HELD, ROWS_HELD = 10.0, 2.0
EVEN_SHARE = 0.02  # of their variance is spread over all directions, so that none is singular
IMAGINED = 0.05  # events are added for each effective coefficient, so that a cell without any stays finite
THIN = 0.1  # a shape whose standard error in a cell is less is well known, or lies between the visits
RAREST = 1e-8  # a probability


class Solved(NamedTuple):
    """A marginal model at its solution."""

    conditioner: Conditioner  # of the working model, with the average's coefficients and their root
    rows: Rows  # the working values there
    prior: np.ndarray  # as `least_squares` takes it
    last_step: float  # in standard errors


@dataclass(frozen=True, eq=False)
class Equation:
    """The estimating equation of one fit's average.

    Attributes:
        rows: Those of the fit, with the measured values per unit of exposure or trial.
    """

    fit: Fitted
    design: MeanDesign
    rows: Rows

    @classmethod
    def of(cls, fit: Fitted, *, with_errors: bool = False) -> Equation:
        """`with_errors` counts the gross errors in full."""
        rows = fit.rows.measured or fit.rows
        value, response = fit.subject_data("This").value, fit.model.response
        if rows.size is not None:
            imagined = IMAGINED * fit.criteria.edf / len(value) * (response.size_name is not None)
            value = (value + imagined) / (rows.size + 2 * imagined * isinstance(response.link, Logit))
        design = DesignWithDrifts.of(marginal_design(fit), rows, _link_sd(fit))
        equation = cls(fit, design, replace(rows, value=value, trust=None, scales=None))
        if with_errors or rows.trust is None:
            return equation
        # An error that is small on the model's scale is not on the data's, so its value fades too.
        kept = rows.trust / rows.row_scales
        typical = equation.link.inverse(equation.linear(equation.padded(fit.estimates.mean_coef)))
        return replace(
            equation, rows=replace(equation.rows, value=typical + kept * (value - typical), trust=kept)
        )

    @property
    def link(self) -> Link:
        return self.fit.model.response.link

    def padded(self, coef: np.ndarray) -> np.ndarray:
        """Coefficients of the mean's design, with zeros for the further columns."""
        return np.pad(coef, (0, self.design.size - len(coef)))

    def linear(self, coef: np.ndarray) -> np.ndarray:
        """The design times these coefficients, at each row."""
        pieces = (
            self.rows.take(slice(at, at + ROWS_PER_BATCH))
            for at in range(0, len(self.rows.time), ROWS_PER_BATCH)
        )
        return np.concatenate([self.design(own.time, own.covariates) @ coef for own in pieces])

    def average(self, eta: np.ndarray) -> np.ndarray:
        """The inverse link, kept from the ends of its range, where it has no slope."""
        average, response = self.link.inverse(eta), self.fit.model.response
        if isinstance(self.link, Logit):
            return average.clip(RAREST, 1 - RAREST)
        return average.clip(1e-100 if response.transform is None else response.least / 100, 1e100)

    def working(self, eta: np.ndarray) -> Rows:
        """The working rows about a curve. A family's are weighted as Poisson or binomial noise would be."""
        average, rows = self.average(eta), self.rows
        slope = self.link.inverse(eta := self.link.forward(average), 1)
        weights = rows.weights if rows.size is None else rows.size * slope
        return replace(
            rows, value=eta + (rows.value - average) / slope, weights=weights, size=None, log_jacobian=0.0
        )

    def first(self) -> np.ndarray:
        """The typical curve's coefficients, raised until its total is that of the measurements."""
        from scipy.optimize import brentq

        coef, constant = map(self.padded, (self.fit.estimates.mean_coef, self.fit.model.mean.constant))
        eta, rows = self.linear(coef), self.rows
        weights = np.ones(len(eta)) if rows.size is None else rows.size

        def excess(shift: float) -> float:
            return float(weights @ (self.average(eta + shift) - rows.value))

        far = 30 * _link_sd(self.fit)
        return coef + constant * (
            brentq(excess, -far, far, xtol=1e-9 * far) if excess(-far) < 0 < excess(far) else 0
        )

    def scored(self, model: Model, estimates: Estimates, prior: np.ndarray, most: int = MOST_STEPS) -> Solved:
        """Fisher's scoring at these working variances. A step that turns back on the last is shortened."""
        model, eta = replace(model, mean=self.design), self.linear(estimates.mean_coef)
        share, last = 1.0, np.zeros(len(eta))
        for _ in range(most):
            rows = self.working(eta)
            coef, root = least_squares(Conditioner(model, estimates), rows, self.fit.cluster, prior)
            step = self.linear(change := coef - estimates.mean_coef)
            settled = (distance := float(np.linalg.norm(np.linalg.solve(root, change)))) < SETTLED
            if not settled:
                share = share / 2 if step @ last < -0.5 * last @ last else min(1.0, 1.5 * share)
                average = self.average(eta)
                odds = isinstance(self.link, Logit)
                in_logs = step if odds else step * self.link.inverse(self.link.forward(average), 1) / average
                taken = min(share, LARGEST_STEP / max(np.quantile(np.abs(in_logs), 0.99), 1e-300))
                coef, eta, last = estimates.mean_coef + taken * change, eta + taken * step, step
            estimates = replace(estimates, mean_coef=coef, mean_root=root)
            if settled:
                break
        return Solved(Conditioner(model, estimates), rows, prior, distance)


def _link_sd(fit: Fitted) -> float:
    """The size of the values' variation on the link's scale; under a family, one logarithm or logit."""
    if fit.model.response.family is not None:
        return 1.0
    return float(np.sqrt(total_variance(fit.model, fit.estimates, fit.model.random.grid(20)).mean()))


def solve_marginal(fit: Fitted) -> tuple[Solved, np.ndarray]:
    """The average of a fit with all its rows: a first curve, the working variances there, and its own.

    The second result is a factor of what the errors in those variances add to the coefficients' covariance.
    """
    equation = Equation.of(fit)
    coef = equation.first()
    for steps in FIRST_STEPS:  # the working values' spread is known only near the solution
        model, estimates = _working_model(equation, coef, rows := equation.working(equation.linear(coef)))
        if fit.model.priors:
            plain = replace(estimates, mean_coef=coef[: model.mean.size], mean_root=fit.estimates.mean_root)
            model = with_open_mean(model, plain, rows, fit.cluster)
        solved = equation.scored(model, estimates, _prior(equation, model), steps)
        coef = solved.conditioner.estimates.mean_coef
    model, estimates = _working_model(equation, coef, equation.working(equation.linear(coef)))
    model, estimates, through_weights = _fitted(equation, model, estimates)
    return equation.scored(model, estimates, _prior(equation, model)), through_weights


def observed_root(equation: Equation, solved: Solved) -> np.ndarray:
    """The coefficients' root by the equation's observed Jacobian, where scoring takes the expected one.

    The two agree for complete data. Where those who stay are unlike those who left, the equation is flatter.
    """
    (conditioner, rows, *_), link = solved, equation.link
    estimates, q = conditioner.estimates, equation.design.size
    eta = link.forward(equation.average(equation.linear(estimates.mean_coef)))
    change = (rows.value - eta) * link.inverse(eta, 2) / link.inverse(eta, 1)
    rows = replace(
        rows, covariates=np.column_stack([*([] if rows.covariates is None else [rows.covariates]), change])
    )
    model = replace(conditioner.model, mean=BesideScaled(equation.design.basis, design=equation.design))
    both = Conditioner(model, replace(estimates, mean_coef=np.zeros(2 * q)))
    jacobian, root = np.eye(q), estimates.mean_root
    for group in both.groups(rows):
        white = both.eliminated(rows, group).white.reshape(-1, 2 * q + 1)
        jacobian += (white[:, :q] @ root).T @ (white[:, q:-1] @ root)
    left, sizes, right = np.linalg.svd(jacobian)
    return root @ right.T / np.maximum(sizes, FLATTEST) @ left.T


def _working_model(equation: Equation, coef: np.ndarray, rows: Rows) -> tuple[Model, Estimates]:
    """The normal model of the working rows, with the mixed model's variances scaled to their spread."""
    fit, some = equation.fit, rows.take(slice(None, None, len(rows.time) // ROWS_PER_BATCH + 1))
    residuals, precision = rows.value - equation.linear(coef), fit.model.noise.precision(rows)
    precision = np.ones(len(residuals)) if precision is None else precision
    noise_var, between = fit.estimates.noise_var, squares(fit.estimates.loadings(fit.model, some.time)).mean()
    weights = 1 / (between + noise_var / precision)
    ratio, levels, factors = max(float(np.mean(weights * residuals**2)), 1e-3), [], []
    for level, factor in zip(fit.model.levels, fit.estimates.factors, strict=True):
        even = EVEN_SHARE * (between + noise_var / precision.mean()) / squares(level.basis(some.time)).mean()
        factors.append(np.linalg.cholesky(ratio * (factor @ factor.T + even * np.eye(level.size))))
        prior = CovariancePrior(SUBJECTS_HELD, factors[-1] @ factors[-1].T, ceiling=0.5)
        levels.append(Level(level.basis, Unstructured(prior=prior)))
    model = replace(
        fit.model, levels=tuple(levels), reml=False, has_custom_penalty=False, custom_penalty=None,
        noise_prior=NoisePrior(ROWS_HELD, ratio * noise_var, 0.0), response=NORMAL, spread=None,
        grouping=fit.model.groups if _all_groups_vary(fit) else None,
    )  # fmt: skip
    root = _root_of(fit, len(coef))
    estimates = Estimates(coef, tuple(factors), ratio * noise_var, root, tuple(map(len, factors)))
    return model, _with_least_noise(model, estimates, rows)


def _with_least_noise(model: Model, estimates: Estimates, rows: Rows) -> Estimates:
    """The working variances with enough noise that no row has a large negative weight."""
    some = rows.take(slice(None, None, len(rows.time) // ROWS_PER_BATCH + 1))
    between = np.median(squares(estimates.loadings(model, some.time)) / model.noise.variance(1.0, some))
    return replace(estimates, noise_var=max(estimates.noise_var, LEAST_NOISE * float(between)))


def _all_groups_vary(fit: Fitted) -> bool:
    """False if a group's values are all alike, as without events: its working variances would vanish."""
    if (group := fit.rows.group) is None:
        return True
    values = fit.subject_data("This").value / (1.0 if fit.rows.size is None else fit.rows.size)
    return all(np.ptp(values[group == code]) > 0 for code in np.unique(group))


def _root_of(fit: Fitted, size: int) -> np.ndarray:
    """The mixed model's factor of the covariance of β, with a variance of 1 for any further column."""
    return block_diagonal([fit.estimates.mean_root, np.eye(size - fit.model.mean.size)])


def _prior(equation: Equation, model: Model) -> np.ndarray:
    """The prior on the coefficients: the model's; near 1 for the gap, and near 0 for the drifts."""
    of_model, size = prior_rows(model, equation.fit.description.n_subjects), equation.design.size
    further = np.column_stack([np.eye(size), np.arange(size) < marginal_design(equation.fit).size])[
        model.mean.size :
    ]
    return np.vstack([np.pad(of_model, ((0, 0), (0, size + 1 - model.mean.size))), further])


def _some_rows(equation: Equation) -> tuple[Rows, float]:
    """An even sample of the rows, and each one's share of a cell, which has one effective coefficient."""
    some = equation.rows.subset(np.arange(0, n := len(equation.rows.time), n // ROWS_PER_BATCH + 1))
    return some, max(equation.fit.criteria.edf, 1) / len(some.time)


def unseen_events(fit: Fitted, coef: np.ndarray) -> np.ndarray:
    """A factor of what is added to the coefficients' covariance where almost no event was seen.

    Subjects without events all agree, which does not show that there can be none. So the limits of a cell
    reach three events, by the rule of three.
    """
    if fit.model.response.size_name is None:
        return np.zeros((len(coef), 0))
    some, per_row = _some_rows(equation := Equation.of(fit))
    design, root = equation.design(some.time, some.covariates), _root_of(fit, len(coef))
    shapes, sizes, axes = np.linalg.svd(np.sqrt(per_row) * design @ root, full_matrices=False)
    shapes, cells = shapes[:, sizes > THIN], axes[sizes > THIN].T / sizes[sizes > THIN]
    events = equation.link.inverse(design @ coef, 1) * some.size * len(fit.rows.time) / len(some.time)
    counts, mixtures = np.linalg.eigh(shapes.T * events @ shapes / per_row)
    return root @ cells @ mixtures * np.log(3 / counts.clip(1e-3, 3)) / 2


def _fitted(equation: Equation, model: Model, estimates: Estimates) -> tuple[Model, Estimates, np.ndarray]:
    """The working model with its variances estimated about a curve, and how their errors move that."""
    fit, q = equation.fit, model.mean.size
    rows = equation.working(equation.linear(estimates.mean_coef))
    if equation.design.size > q:
        rows = replace(
            rows, value=rows.value - equation.linear(np.append(np.zeros(q), estimates.mean_coef[q:]))
        )
    data = replace(fit.subject_data("This"), value=rows.value, weights=rows.trusted_weights, size=None)
    rows = replace(rows, weights=data.weights, trust=None)
    start = replace(estimates, mean_coef=estimates.mean_coef[:q])
    solution = estimate(sample_under(model, rows, fit.cluster), model, Method(), start)[0]
    working = with_groups(make_record(solution, model, data, unidentified=0))
    model = working.model
    if fit.model.priors:
        model = with_open_mean(
            replace(model, mean_penalty=fit.model.mean_penalty), working.estimates, rows, fit.cluster
        )
    estimates = replace(working.estimates, mean_coef=estimates.mean_coef, mean_root=estimates.mean_root)
    estimates = _with_least_noise(model, estimates, rows)
    return model, estimates, np.pad(joint_root(solution)[:q, q:], ((0, equation.design.size - q), (0, 0)))
