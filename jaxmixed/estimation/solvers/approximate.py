"""The way to the maximum of a likelihood that has no closed form.

It starts with weighted fits at fixed sites, climbs the sites' own likelihood under a weak prior, drops that
prior if the likelihood has a maximum nearby, and last corrects for what the sites miss.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np

from jaxmixed.core.trust_region import FIRST_RADIUS, Trial, descend
from jaxmixed.estimation.problem import units
from jaxmixed.estimation.problem.point import WhitenedPoint
from jaxmixed.estimation.problem.problem import Problem
from jaxmixed.estimation.sites.problem import FAIR, FINE, LOOSE, SiteProblem
from jaxmixed.estimation.sites.sampled import SampledCorrection
from jaxmixed.estimation.solvers.newton import ROUGH_GAIN, climb, newton, settling_to
from jaxmixed.estimation.solvers.objective import Objective, State
from jaxmixed.estimation.solvers.solution import CONVERGED_GAIN, Solution, judge
from jaxmixed.estimation.solvers.start import ecme_steps, even_start
from jaxmixed.estimation.solvers.terms.shrinkage import NoiseShrinkage
from jaxmixed.estimation.solvers.terms.weak_prior import WeakPrior
from jaxmixed.model.model import NoisePrior

MAX_STEPS, WEIGHTED_STEPS, CORRECTIONS = 200, 6, 8
GAIN_A_SUBJECT = 1e-7  # less is not worth a step
# The likelihood's own maximum is taken if the deviance with the weak prior is at most this much higher there.
AS_PLAUSIBLE = 2.0
# Standard errors of the log-likelihood, of a fit and of a search's candidate. Above so many subjects they
# grow as the root of their number, so that the work stays linear.
ERROR, CANDIDATE_ERROR, ERROR_GROWS_FROM = 0.02, 0.1, 100
UNSETTLED = 15  # times the error of a fit


def site_problem(objective: Objective) -> SiteProblem:
    assert isinstance(objective.problem, SiteProblem)
    return objective.problem


def solve_with_sites(
    objective: Objective, start: WhitenedPoint | None, tol: float, max_steps: int | None, error: float
) -> Solution:
    problem, steps = site_problem(objective), MAX_STEPS if max_steps is None else max_steps
    least = GAIN_A_SUBJECT * problem.sample.n_subjects
    tol, limit, weak = max(tol, least), max(CONVERGED_GAIN, 2 * least), WeakPrior.of(problem)
    point, objective = _approach(objective, weak, start, steps), settling_to(objective, LOOSE)
    trace: tuple[float, ...] = ()
    for _ in range(2):  # the prior's width follows Γ, of which the start may know little
        weak = weak.near(point)
        rough = climb(_with(objective, weak), point, max(tol, ROUGH_GAIN), steps, trace)
        point, trace = rough.point, rough.trace[:-1]
        objective = replace(objective, problem=rough.objective.problem)

    def unheld(state: State) -> bool:
        return np.linalg.eigvalsh(state.total.mean_hessian - weak.mean_hessian)[0] < 0

    def runs_away(state: State) -> bool:
        rise = state.total.value + weak.expand(problem, state.total).value - rough.state.total.value
        return rise > AS_PLAUSIBLE or unheld(state)

    free = climb(objective, point, max(tol, ROUGH_GAIN), steps, trace, runs_away)
    if not runs_away(free.state):
        free = _corrected(free, tol, limit, steps, error, unheld)
        if not unheld(free.state) and (free.converged or len(free.trace) > steps or tol > limit):
            return free
    return _corrected(rough, tol, limit, steps, error, lambda state: False)


def restored(
    objective: Objective, point: WhitenedPoint, held: bool, sampled: SampledCorrection | None = None
) -> Solution:
    """The solution at a point that was found before. With `sampled`, a weak prior keeps the fit's width."""
    if held:
        weak = WeakPrior.of(site_problem(objective)).near(point)
        objective = _with(objective, replace(weak, of_subjects=sampled.prior_width) if sampled else weak)
    return _exact_at(objective, point, (), ERROR)


def is_held(solution: Solution) -> bool:
    return any(isinstance(term, WeakPrior) for term in solution.objective.terms)


def sampled_correction(solution: Solution) -> SampledCorrection | None:
    """What the solution's objective has besides the sites and the model's own terms; None without sites."""
    if not isinstance(problem := solution.objective.problem, SiteProblem):
        return None
    width = sum(term.of_subjects for term in solution.objective.terms if isinstance(term, WeakPrior))
    return SampledCorrection.of(problem, solution.point, width)


def _with(objective: Objective, weak: WeakPrior) -> Objective:
    return replace(objective, terms=(*objective.terms, weak))


def _approach(
    objective: Objective, weak: WeakPrior, given: WhitenedPoint | None, steps: int
) -> WhitenedPoint:
    """A start from weighted fits, since a step at fixed sites costs a small part of one that settles them."""
    problem = site_problem(objective)
    family = problem.first_family if given is None else given.family
    point = objective.allowed(
        (given or ecme_steps(problem.first, even_start(problem.first), 2)[0]).with_family(None)
    )
    if family is not None:
        point = point.each(partial(replace, noise_var=1 / units.noise_unit(problem)))

    def best_on(weighted: Problem | None, tol: float) -> WhitenedPoint:
        if weighted is None:
            return point
        held = NoisePrior.holding(point.noise_vars, problem.sample.n_obs)
        terms = [term for term in objective.terms if not term.may_have_kinks]
        terms += [weak.near(point), NoiseShrinkage(held.strength, held.target)]
        fixed_sites = Objective(weighted, objective.covariances, tuple(terms))
        found = newton(fixed_sites, point, tol=tol, max_steps=WEIGHTED_STEPS).point
        pairs = zip(found.parts, point.parts, strict=True)
        return found.with_parts([replace(new, noise_var=old.noise_var) for new, old in pairs])

    if (given is None or objective.is_known) and steps:
        point = best_on(problem.first, 1.0)
        point = best_on(problem.at_rough_sites(point.with_family(family)), ROUGH_GAIN)
    return point.with_family(family)


def _corrected(
    rough: Solution, tol: float, limit: float, max_steps: int, error: float, give_up: Callable[[State], bool]
) -> Solution:
    """The maximum of the exact likelihood, reached by its gradient and the sites' Hessian.

    What the sites miss is taken as linear in θ. That holds only nearby, so it is renewed after a long step.
    """
    if not np.isfinite(rough.gain):
        return rough
    allowed, attempts = _allowed(error, rough.objective), count()
    near = ROUGH_GAIN + allowed

    def done(at: Solution) -> bool:
        spent = next(attempts) >= CORRECTIONS or len(at.trace) > max_steps
        return spent or not near <= at.gain < np.inf or give_up(at.state)

    def attempt(at: Solution, radius: float) -> tuple[Solution, Trial]:
        model, radius = at.objective.quadratic(at.state.total), min(radius, FIRST_RADIUS / 2)
        step, share = model.step(radius), min(1.0, 4 * radius)
        new = _exact_at(settling_to(at.objective, FINE), model.moved(step, share), at.trace, error)
        achieved = at.state.total.value - new.state.total.value if np.isfinite(new.gain) else -np.inf
        closer = new.gain < at.gain and achieved > -4 * allowed
        return new, Trial(radius, model.expected(step, share), achieved, closer)

    best = descend(_exact_at(rough.objective, rough.point, rough.trace[:-1], error), attempt, done)
    correction = site_problem(best.objective).correction
    if correction is None or not best.gain < near:
        return best
    if correction.error > UNSETTLED * _allowed(ERROR, rough.objective):
        return replace(best, gain=max(best.gain, correction.error))

    def too_far(state: State) -> bool:
        return best.state.total.value - state.total.value > 8 * near

    last = climb(
        best.objective, best.point, tol, max_steps, best.trace[:-1], lambda s: give_up(s) or too_far(s)
    )
    # Along a flat ridge the linear correction leads away for good, and the point is as good as any there.
    return replace(best, limit=near) if too_far(last.state) else replace(last, limit=limit)


def _allowed(error: float, objective: Objective) -> float:
    return error * max(1, objective.problem.sample.n_subjects / ERROR_GROWS_FROM) ** 0.5


def _exact_at(
    objective: Objective, point: WhitenedPoint, history: tuple[float, ...], error: float
) -> Solution:
    """The solution at a point, with the exact likelihood's value and gain."""
    problem = site_problem(objective)
    problem = replace(problem, tol=min(problem.tol, FAIR))
    if not problem.propagated(point).converged:
        state = replace(objective, problem=problem).at(point)
        return Solution(objective, state, "newton", np.inf, (*history, state.total.value))
    found = judge(
        replace(objective, problem=problem.corrected(point, _allowed(error, objective))), point, "newton", ()
    )
    return replace(found, trace=(*history, found.state.total.value))
