"""The result of `fit` and `smooth`, and its making from a solver's solution."""

from __future__ import annotations

import numpy as np

from jaxmixed.data.observations import Observations
from jaxmixed.model.model import Model
from jaxmixed.problem import units
from jaxmixed.results.criteria import criteria_of, mean_root
from jaxmixed.results.curves import Curves
from jaxmixed.results.display import Display
from jaxmixed.results.inference import Inference
from jaxmixed.results.records import Convergence, Description, Estimates, Information, read_only
from jaxmixed.results.resampling import Resampling
from jaxmixed.results.saving import Saving
from jaxmixed.results.summary import Text, summarize
from jaxmixed.solvers.driver import fitted_rank
from jaxmixed.solvers.solution import Solution


class Fit(Display, Saving, Inference, Resampling, Curves):
    """A fitted model. It is immutable; arrays are float64, in the user's units and the paper's basis."""

    def summary(self) -> Text:
        """The fit in a few lines of text."""
        return summarize(self)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A Fit is immutable; cannot set {name!r}.")

    def __repr__(self) -> str:
        return (
            f"Fit(mean_basis={self.mean_basis}, random_basis={self.random_basis}, "
            f"loglik={self.loglik:.4f}, converged={self.converged}, singular={self.singular})"
        )


def estimates_of(solution: Solution) -> Estimates:
    mean_coef, cov_factor, noise_var = units.to_user(solution.objective.problem, solution.point)
    return Estimates(mean_coef, mean_root(solution), cov_factor, noise_var, fitted_rank(solution.point))


def make_fit(
    solution: Solution,
    model: Model,
    data: Observations,
    *,
    unidentified: int,
    residual_var: float | None = None,
    n_dropped: int | None = None,
) -> Fit:
    """`residual_var` is s² of `bic_i_scaled` on the standard scale; by default that of the fit's own mean."""
    problem, point = solution.objective.problem, solution.point
    sample, estimates = problem.sample, estimates_of(solution)
    criteria = criteria_of(solution, model, residual_var or problem.mean.residual_var, unidentified)
    information = Information(
        solution.state.deviance.hessian / (2 * sample.n_subjects),
        units.mean_frame(problem),
        units.cov_frame(problem) @ point.frame,
    )
    n_dropped = data.n_dropped if n_dropped is None else n_dropped
    description = Description(
        data.columns, data.axis, sample.n_subjects, sample.n_obs, n_dropped, problem.spanned > 0, unidentified
    )
    trace = np.asarray(units.log_likelihood(problem, np.array(solution.trace)))
    if model.reml:
        trace += problem.mean.log_det + problem.q * np.log(sample.scale)
    convergence = Convergence(solution.method, solution.converged, solution.gain, read_only(trace))
    notes = (*data.notes, *_notes(solution, model, description))
    return Fit(model, estimates, criteria, information, description, data, convergence, notes, sample.cluster)


def _notes(solution: Solution, model: Model, description: Description) -> list[str]:
    notes, sample = [], solution.objective.problem.sample
    if description.unidentified or not description.spanned.all():
        settled = "the penalty settles them" if model.cov_prior else "those parts of a curve are arbitrary"
        notes.append(
            "Some entries of Γ are unidentified, because no subject spans both of their times. Fitted "
            f"values do not depend on them, but a subject's curve far from its own times does: {settled}."
        )
    signal = np.sum(solution.point.spread**2) * sample.n_subjects / sample.n_obs
    if solution.point.noise_var < 1e-7 * signal and not model.known_variances:
        notes.append(
            "The noise variance is estimated as almost zero: the subjects' curves pass through their rows."
        )
    return notes
