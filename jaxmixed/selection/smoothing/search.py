"""The order of `smooth`'s choices: wrong rows, the clock, the sizes, the noise, the levels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxmixed.estimation.fitted.weighing import SUSPICIOUS_ROUNDS
from jaxmixed.model.basis import Basis
from jaxmixed.model.clock import Clock
from jaxmixed.model.robustness import Robustness
from jaxmixed.selection.smoothing.covariances import LevelCov, Process
from jaxmixed.selection.smoothing.layout import Layout
from jaxmixed.selection.smoothing.optimize import best_scales, minimize
from jaxmixed.selection.smoothing.pilot import first_state, with_errors_of_subjects, with_pilot
from jaxmixed.selection.smoothing.priors import SIZES
from jaxmixed.selection.smoothing.state import State
from jaxmixed.selection.smoothing.strengths import Uncertainty, with_free_covs, with_noise_change
from jaxmixed.selection.smoothing.subsample import Subsample
from jaxmixed.selection.smoothing.tuning_sites import with_settled_sites

SEARCH_STAGES = 3
NOISE_SIZE = 7
FIRST_DF = 4.0
COARSE, FINE = 1.0, 0.2  # tolerances, in the cost
# What a less plain choice must take off the cost: twice its log prior odds.
FOR_A_CLOCK, FOR_A_LARGER_BASIS, FOR_CHANGING_NOISE = 2.0, 6.0, 2.0
# In a large study a finer basis must also matter: this much a row is 0.1% of a prediction's error.
WORTH_A_ROW = 0.002
CROWDED = 0.6  # a mean that uses this share of its basis may need a finer one


@dataclass(frozen=True, eq=False)
class Search:
    """The choices open to `smooth`. The last clock is most like the visits, and sizes are rising."""

    subsample: Subsample
    clocks: Sequence[Clock]
    mean_sizes: Sequence[int]
    random_sizes: Sequence[int]
    noise: str
    robust: float  # `Robustness.power`; 0 for none

    def run(self, advance: Callable[[int], object]) -> State:
        """The best state of one level, with Γ held to its structure. It takes inner curves for subjects."""
        state = self._settled(self.first(), COARSE, rounds=3)
        advance(1)
        others = [
            self._on(state, clock, self.mean_sizes[0], self.random_sizes[0]) for clock in self.clocks[:-1]
        ]
        state = min([state, *others], key=lambda s: s.cost + FOR_A_CLOCK * (not s.layout.clock.is_linear))
        advance(1)
        state = self._settled(self._finer(state), FINE, rounds=4)
        if self.noise == "auto" and with_noise_change(state)[1] < FOR_CHANGING_NOISE:
            constant = replace(state, noise_change=0.0, noise=state.noise * (np.arange(NOISE_SIZE) == 0))
            state = minimize(constant, FINE, 25)
        advance(1)
        return state

    def nested(self, pooled: State, sizes: Sequence[int]) -> State:
        """The best state with subjects above the curves of `pooled`, whose basis has one of these sizes."""
        process = pooled.levels[0].process
        halved = process.standard.copy()
        halved[SIZES] -= np.log(2) / 2 / process.prior[1, SIZES]
        state = replace(pooled, levels=(LevelCov(replace(process, standard=halved)),))
        first, *finer = (self.subsample.study.basis(size, pooled.layout.clock) for size in sizes)
        tol = COARSE if finer else FINE
        state = minimize(with_settled_sites(with_subjects(state, first, pooled), tol), tol, 40)
        for basis in finer:
            if not self._is_worth(other := minimize(with_subjects(state, basis, pooled), COARSE, 40), state):
                break
            state = other
        return with_errors_of_subjects(self._settled(state, FINE, rounds=2) if finer else state)

    def freed(self, state: State) -> tuple[State, Uncertainty]:
        """The best state once each level's covariance may leave its structure."""
        state, uncertainty = with_free_covs(state)
        return self._settled(state, FINE, rounds=3), uncertainty

    def _layout(self, clock: Clock, mean_size: int, random_size: int) -> Layout:
        study = self.subsample.study
        noise = study.basis(NOISE_SIZE, self.clocks[-1])  # on the visits, so that each function has rows
        mean = study.design(mean_size, clock)
        layout = Layout(self.subsample, clock, mean, (study.inner_basis(random_size, clock),), noise)
        if self.subsample.baseline is None:
            return layout
        return replace(layout, mean=replace(mean, onset=tuple(layout.onset(mean.basis))))

    def first(self) -> State:
        """The priors' means, with the gross errors set aside before they can shape anything."""
        layout = self._layout(self.clocks[-1], self.mean_sizes[0], self.random_sizes[0])
        first = Robustness(FIRST_DF / self.robust, self.robust) if self.robust else None
        state = first_state(layout, self.noise != "constant", first)
        for number in range(SUSPICIOUS_ROUNDS + 1 if self.robust else 0):
            assert first is not None
            state = replace(state, scales=best_scales(state, first.df))
            left = state.left_out()
            trust = (
                left.next_trust(None) ** self.robust if number < SUSPICIOUS_ROUNDS else left.next_trust(first)
            )
            state = replace(state, robust_weights=trust)
        return state

    def _settled(self, state: State, tol: float, rounds: int) -> State:
        """Minimizes in rounds. Between them it renews the sites, the robust weights and the priors' pilot."""
        if not state.pooled:
            return minimize(with_settled_sites(state, tol), tol, 25)
        is_free = state.levels[0].free is not None
        for number in range(rounds - 1):
            state = minimize(with_settled_sites(state, tol), tol, 8)
            new, robustness = with_noise_change(state)[0], state.scales.robustness
            if robustness is not None:
                new = replace(new, robust_weights=state.left_out().next_trust(robustness))
            moved = np.abs(np.sqrt(new.robust_weights) - np.sqrt(state.robust_weights)) > 0.15
            same_noise = abs(new.noise_change - state.noise_change) <= 0.3 * state.noise_change
            if not self.subsample.cluster.sum(moved.sum()) and same_noise and (number or is_free):
                break
            state = new if is_free else with_pilot(new, state)
        return minimize(state, tol, 25)

    def _on(self, state: State, clock: Clock, mean_size: int, random_size: int) -> State:
        moved = replace(state, layout=self._layout(clock, mean_size, random_size))
        return minimize(with_pilot(moved, state), COARSE, 40)

    def _finer(self, state: State) -> State:
        clock, sizes = state.layout.clock, [self.mean_sizes[0], self.random_sizes[0]]
        for side, choices in enumerate((self.mean_sizes, self.random_sizes)):
            for size in choices[1:]:
                used = state.evidence.white_information.diagonal()[: sizes[0]].sum()
                if side == 0 and used < CROWDED * sizes[0]:
                    break
                finer = self._on(state, clock, *((sizes[0], size) if side else (size, sizes[1])))
                if not self._is_worth(finer, state):
                    break
                state, sizes[side] = finer, size
        return state

    def _is_worth(self, finer: State, coarser: State) -> bool:
        return finer.cost <= coarser.cost - max(FOR_A_LARGER_BASIS, WORTH_A_ROW * self.subsample.n_obs)


def with_subjects(state: State, basis: Basis, pilot: State) -> State:
    """Two levels: the innermost of `state`, and above it its outermost process on the subjects' `basis`."""
    layout = replace(state.layout, bases=(basis, state.layout.bases[-1]))
    outer = state.levels[0].process
    process = Process(outer.prior, outer.standard, layout.subject_places(basis, pilot.mean_curve))
    return replace(state, layout=layout, levels=(LevelCov(process), state.levels[-1]))
