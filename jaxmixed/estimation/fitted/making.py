"""Making the record from a solution, and fitting its model again to other data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxmixed.core.linalg import triangular_factor
from jaxmixed.core.vech import congruence, vech_size
from jaxmixed.data.observations import Observations
from jaxmixed.estimation.fitted.conditioning import Conditioner
from jaxmixed.estimation.fitted.criteria import criteria_of
from jaxmixed.estimation.fitted.parts import Convergence, Description, Information, Weighing, read_only
from jaxmixed.estimation.fitted.population import population_start
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.estimation.fitted.ties import tied, untied
from jaxmixed.estimation.fitted.weighing import weighed
from jaxmixed.estimation.problem import units
from jaxmixed.estimation.problem.point import WhitenedPoint
from jaxmixed.estimation.problem.sample import sample_under
from jaxmixed.estimation.problem.spaces import Unsupported
from jaxmixed.estimation.sites.problem import SiteProblem, sample_to_fit
from jaxmixed.estimation.solvers.approximate import is_held, sampled_correction
from jaxmixed.estimation.solvers.driver import Method
from jaxmixed.estimation.solvers.estimate import estimate
from jaxmixed.estimation.solvers.solution import Solution
from jaxmixed.model.model import Model
from jaxmixed.model.params import Estimates, averaged_factor
from jaxmixed.model.rows import Rows
from jaxmixed.notes import Note
from jaxmixed.runtime.cluster import Cluster
from jaxmixed.runtime.threads import serial_blas

_HELD = (
    "The data alone set no bound on part of the model, as when a group, a stretch of time or many subjects "
    "have no events, or only events. A weak prior keeps the curves finite; go by their intervals there.",
    "The data alone set no bound on part of the model, as when all values of a group or a visit are "
    "censored. A weak prior keeps the curves finite; go by their intervals there.",
)
_AT_A_KINK = (
    "Newton's method needs a smooth penalty. At a kink, as of abs or maximum, it stops and may be far "
    "from the best point. Write jnp.sqrt(x**2 + eps**2) for abs(x)."
)


def estimates_of(solution: Solution, model: Model) -> Estimates:
    problem, point = solution.objective.problem, solution.point
    params, root = units.to_user(problem, point), units.mean_root(problem, solution.state.total)
    fixed = model.known_variances and not model.response.approximate
    joint = None if model.response.plain or fixed else _with_last_entry(joint_root(solution), point, 0)
    if joint is not None and model.response.approximate:
        root = triangular_factor(joint[point.layout.mean].T).T  # β and Γ are not orthogonal here
    noise_var = params.noise_var if model.response.has_noise_var else 1.0
    ranks = tuple(level.fitted_rank for level in point.levels)
    if params.groups:
        return _of_free_groups(
            solution,
            model,
            Estimates(
                params.mean_coef,
                params.factors,
                noise_var,
                root,
                ranks,
                joint,
                family=params.family,
                groups=params.groups,
            ),
        )
    if joint is not None and point.layout.n_family > 1:
        joint = joint[: point.layout.family.start + 1]  # no curve depends on a family's parameters
    return Estimates(params.mean_coef, params.factors, noise_var, root, ranks, joint, family=params.family)


def _of_free_groups(solution: Solution, model: Model, flat: Estimates) -> Estimates:
    """The estimates in the shapes of one set of variances. `flat` has the ranks and errors of all groups."""
    q, first = model.mean.size, solution.objective.problem.parts[0]
    overall = units.from_user(first, replace(flat, groups=(), family=()))
    groups, joint = flat.groups, None
    if not model.response.has_noise_var:
        groups = tuple(group._replace(noise_var=1.0) for group in groups)
    if flat.joint_root is not None and model.response.approximate:  # of it, only β's at known variances
        joint = np.pad(flat.joint_root[:q, :q], ((0, overall.size - q), (0, 1)))
    ranks = tuple(level.fitted_rank for level in overall.levels)
    return replace(flat, ranks=ranks, joint_root=joint, groups=groups, group_ranks=flat.ranks)


def _with_last_entry(matrix: np.ndarray, point: WhitenedPoint, *axes: int) -> np.ndarray:
    """The matrix as records and files hold it: with a last entry of zero if θ ends with the covariances."""
    if point.layout.n_noise + point.layout.n_family:
        return matrix
    return np.pad(matrix, [(0, int(axis in axes)) for axis in range(2)])


def local_information(solution: Solution) -> Information:
    problem, point = solution.objective.problem, solution.point
    hessian = solution.state.deviance.hessian
    local = _with_last_entry((hessian + hessian.T) / (4 * problem.sample.n_subjects), point, 0, 1)
    frames, counts = tuple(units.local_frames(problem, point)), units.subject_counts(problem)
    if len(counts) == 1:
        return Information(local, units.mean_frame(problem), frames)
    n = len(frames) // len(counts)
    overall = tuple(averaged_factor(frames[level::n], counts / counts.sum()) for level in range(n))
    return Information(local, units.mean_frame(problem), overall, frames)


def make_record(
    solution: Solution,
    model: Model,
    data: Observations,
    *,
    unidentified: int,
    residual_var: float | None = None,
    n_dropped: int | None = None,
) -> Fitted:
    """The record of a solution. `residual_var` is s² of `bic_i_scaled`; by default that of its own mean."""
    problem, point = solution.objective.problem, solution.point
    if not np.isfinite(solution.state.total.value):
        raise Unsupported("the likelihood is not finite at the start values")
    sample, estimates = problem.sample, estimates_of(solution, model)
    criteria = criteria_of(solution, model, residual_var or problem.mean.residual_var, unidentified)
    n_dropped = data.n_dropped if n_dropped is None else n_dropped
    spanned = problem.spanned > 0
    if model.priors and model.priors[0].tangents is not None:
        spanned = _bridged(spanned)
    description = Description(
        data.columns, data.axis, sample.n_subjects, sample.n_obs, n_dropped, spanned, unidentified,
        None if model.within is None else sample.n_curves,
    )  # fmt: skip
    trace = read_only(solution.user_trace)
    convergence = Convergence(solution.method, solution.converged, solution.gain, trace)
    notes = (*data.notes, *_notes(solution, model, description))
    trust, scales = sample.trust, sample.rows.scales
    weighing = None if trust is None or scales is None else Weighing(trust, scales)
    sites = problem.propagated(point).sites if isinstance(problem, SiteProblem) else None
    return Fitted(
        model, estimates, criteria, local_information(solution), description, data, convergence, notes,
        sample.cluster, weighing=weighing, sites=sites, sampled=sampled_correction(solution),
    )  # fmt: skip


def _bridged(spanned: np.ndarray) -> np.ndarray:
    """Under a smooth prior, a subject seen at two times speaks for those between and a little beyond."""
    m = len(spanned)
    reach = np.maximum.accumulate(np.where(spanned, np.arange(m), -1).max(axis=1))
    reach = reach[np.minimum(np.arange(m) + m // 5, m - 1)] + m // 5
    within = np.arange(m) <= reach[:, None]
    return within & within.T


def _notes(solution: Solution, model: Model, description: Description) -> list[Note]:
    notes, sample = [], solution.objective.problem.sample
    if description.unidentified or not description.spanned.all():
        settled = "the penalty settles them" if model.priors else "those parts of a curve are arbitrary"
        notes.append(
            Note(
                "unidentified",
                "Some entries of Γ are unidentified, because no subject spans both of their times. "
                "Fitted values do not depend on them, but a subject's curve far from its own times "
                f"does: {settled}.",
            )
        )
    if is_held(solution):
        notes.append(Note("unbounded_curves", _HELD[model.response.has_noise_var]))
    if solution.objective.may_have_kinks and not solution.converged and solution.method != "optax":
        notes.append(Note("not_converged", _AT_A_KINK))
    unit = sample.n_curves / sample.n_obs
    noiseless = (
        own.noise_var < 1e-7 * unit * np.sum(own.levels[-1].spread ** 2) for own in solution.point.parts
    )
    estimated = model.response.has_noise_var and not (model.known_variances or model.noise_is_in_cov)
    if estimated and any(noiseless):
        notes.append(
            Note(
                "no_noise",
                "The noise variance is estimated as almost zero: the subjects' curves pass "
                "through their rows.",
            )
        )
    return notes


def rows_to_fit(model: Model, start: Estimates, rows: Rows, cluster: Cluster) -> Rows:
    """The rows with the weights and scales that a robust model gives them at `start`."""
    return weighed(Conditioner(model, start), rows)


def with_groups(fit: Fitted) -> Fitted:
    """A fit with priors again, with variances for each group of its `grouping` as far as the evidence asks.

    It is the same record where the groups are alike.
    """
    if fit.model.grouping is None:
        return fit
    if (found := tied(fit.conditioner, fit.information.frames, fit.rows, fit.cluster)) is None:
        return fit
    (model, start), data = found, fit.subject_data("This")
    rows = (
        fit.rows if model.robustness is None else rows_to_fit(model, start, model.rows_of(data), fit.cluster)
    )
    solution = estimate(sample_to_fit(model, rows.measured or rows, fit.cluster), model, Method(), start)[0]
    new = make_record(solution, model, data, unidentified=0, n_dropped=fit.description.n_dropped)
    convergence = new.convergence if fit.convergence.converged else fit.convergence
    return replace(new, notes=fit.notes, convergence=convergence, robust=fit.robust, means=fit.means)


def with_population(fit: Fitted, copies: int = 0) -> Fitted:
    """The fit to report: that of the population, holding `fit` for its subjects."""
    means = replace(fit.means, empirical=True)
    if fit.model.robustness is None:
        return replace(fit, means=means)
    model, rows, start = population_start(fit.conditioner, fit.rows, fit.cluster, copies)
    assert fit.rows.scales is not None and rows.scales is not None
    # Groups whose typical subjects differ need not differ so once the large ones count in full.
    model, start = untied(model, start, replace(rows, scales=fit.rows.scales / rows.scales), fit.cluster)
    solution = estimate(sample_under(model, rows, fit.cluster), model, Method(), start)[0]
    data, n_dropped = fit.subject_data("This"), fit.description.n_dropped
    whole = with_groups(make_record(solution, model, data, unidentified=0, n_dropped=n_dropped))
    convergence = whole.convergence if fit.convergence.converged else fit.convergence
    return replace(
        whole, notes=fit.notes, convergence=convergence, robust=replace(fit, notes=()), means=means
    )


def refit(fit: Fitted, data: Observations) -> Fitted:
    """The same model, knots and penalty strengths on other data. DataError if they cannot support it."""
    if fit.robust is not None:
        n_errors = 0 if fit.weighing is None else int(fit.cluster.sum(np.sum(fit.weighing.trust < 1)))
        with serial_blas():
            return with_population(refit(fit.robust, data), 2 * n_errors)
    fit.require_penalty_function("Refitting")
    model, rows = fit.model, fit.model.rows_of(data)
    if model.groups is not None:  # a resample's groups have other sizes
        counts = fit.cluster.sum(np.bincount(rows.owner_groups, minlength=model.groups.size))
        spread, grouping = (own and replace(own, counts=counts) for own in (model.spread, model.grouping))
        model = replace(model, spread=spread, grouping=grouping)
    plain = len(model.levels) == 1 and model.levels[0].n_params == vech_size(model.random.size)
    plain &= not (model.priors or model.has_custom_penalty or model.response.approximate or model.spread)
    plain &= not model.noise_is_in_cov
    with serial_blas():
        sample = sample_to_fit(model, rows_to_fit(model, fit.estimates, rows, fit.cluster), fit.cluster)
        # On a common grid the closed-form start is better than any neighbour.
        start = None if sample.is_common and plain else fit.estimates
        solution, unidentified = estimate(sample, model, Method(), start)
        return make_record(solution, model, data, unidentified=unidentified)


def joint_root(solution: Solution) -> np.ndarray:
    """A factor of the covariance of the user's θ, from the observed information.

    σ² or a family's parameters are on the scale of a logarithm. The first q columns are
    the errors that β would have if the variances were known.
    """
    objective, state, point = solution.objective, solution.state, solution.point
    problem, layout = objective.problem, point.layout
    # A prior's own Hessian would take a target that was fitted to the data for a known one.
    hessian = objective.with_terms(state.deviance.hessian, point).copy()
    hessian[layout.mean_block] = state.total.mean_hessian
    model = objective.quadratic(replace(state.total, hessian=hessian))
    curvatures, directions = np.linalg.eigh(model.hessian / 2)
    # One imagined subject keeps the errors in entries without information to the size of Γ itself.
    local = model.errors(directions / np.sqrt(np.abs(curvatures) + 2))
    local[layout.mean] = units.mean_frame(problem) @ local[layout.mean]
    for block, frame in zip(layout.covs, units.local_frames(problem, point), strict=True):
        local[block] = congruence(frame) @ local[block]
    given_variances = np.zeros((len(hessian), problem.q))
    given_variances[layout.mean] = units.mean_root(problem, state.total)
    return np.hstack([given_variances, local])
