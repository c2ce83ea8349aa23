"""The order of `smooth`'s choices: wrong rows, the clock, the sizes, the noise, and how free Γ is."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxmixed.estimation.fitted.weighing import SUSPICIOUS_ROUNDS
from jaxmixed.model.clock import Clock
from jaxmixed.model.robustness import Robustness
from jaxmixed.selection.smoothing.ascent import ascend, best_scales
from jaxmixed.selection.smoothing.guess import Guess, Scales
from jaxmixed.selection.smoothing.hierarchy import (
    MEAN,
    NAMES,
    NOISE_CHANGE,
)
from jaxmixed.selection.smoothing.layout import Curve, Layout
from jaxmixed.selection.smoothing.setting import first_setting, log_variance, renewed_setting
from jaxmixed.selection.smoothing.sketch import Sketch
from jaxmixed.selection.smoothing.strengths import Doubt, with_free_cov, with_noise_change
from jaxmixed.selection.smoothing.tuning_sites import first_stand_ins, with_settled_sites
from jaxmixed.selection.study import Study

SEARCH_STAGES = 3
NOISE_SIZE = 7
FIRST_DF = 4.0
ROUGH, FINE = 1.0, 0.2  # tolerances, in the cost
# What a less plain choice must take off the cost: twice its log prior odds.
FOR_A_CLOCK, FOR_A_LARGER_BASIS, FOR_CHANGING_NOISE = 2.0, 6.0, 2.0
# In a large study a finer basis must also matter: this much a row is 0.1% of a prediction's error.
WORTH_A_ROW = 0.002
CROWDED = 0.6  # a mean that uses this share of its basis may need a finer one


@dataclass(frozen=True, eq=False)
class Search:
    """`clocks` end with the one that is most like the visits, and sizes go from coarse to fine."""

    study: Study
    sketch: Sketch
    clocks: Sequence[Clock]
    mean_sizes: Sequence[int]
    random_sizes: Sequence[int]
    noise: str
    robust: bool

    def run(self, advance: Callable[[int], object]) -> Guess:
        """With Γ held to its structure."""
        guess = self._settled(self.first(), ROUGH, rounds=3)
        advance(1)
        others = [
            self._on(guess, clock, self.mean_sizes[0], self.random_sizes[0]) for clock in self.clocks[:-1]
        ]
        guess = min([guess, *others], key=lambda g: g.cost + FOR_A_CLOCK * (not g.layout.clock.is_linear))
        advance(1)
        guess = self._settled(self._finer(guess), FINE, rounds=4)
        if self.noise == "auto" and with_noise_change(guess)[1] < FOR_CHANGING_NOISE:
            constant = replace(guess, noise_change=0.0, noise=guess.noise * (np.arange(NOISE_SIZE) == 0))
            guess = ascend(constant, FINE, 25)
        advance(1)
        return guess

    def freed(self, guess: Guess) -> tuple[Guess, Doubt]:
        guess, doubt = with_free_cov(guess)
        return self._settled(guess, FINE, rounds=3), doubt

    def _layout(self, clock: Clock, mean_size: int, random_size: int) -> Layout:
        study = self.study
        noise = study.basis(NOISE_SIZE, self.clocks[-1])  # on the visits, so that each function has rows
        return Layout.of(
            self.sketch, clock, study.design(mean_size, clock), study.inner_basis(random_size, clock), noise
        )

    def first(self) -> Guess:
        """The priors' means, with the gross errors set aside before they can shape anything."""
        layout, rows = (
            self._layout(self.clocks[-1], self.mean_sizes[0], self.random_sizes[0]),
            self.sketch.rows,
        )
        curves, length = np.zeros((1 + len(self.sketch.coding.terms), len(NAMES))), NAMES.index("length")
        # A mean with fine detail would pass for noise from a smooth start.
        curves[0, length] = min(
            0, (np.log(1 / _bends(self.sketch.mean, layout.clock)) - MEAN[0, length]) / MEAN[1, length]
        )
        setting, change = first_setting(layout), float(np.exp(NOISE_CHANGE[0]))
        # Halfway between even and proportional noise.
        changes = np.linalg.pinv(change * setting.noise_changes) @ log_variance(layout) / 2
        guess = Guess(
            layout,
            setting,
            np.zeros(len(NAMES)),
            curves,
            np.append(0.0, changes * (self.noise != "constant")),
            change * (self.noise != "constant"),
            Scales(np.ones(rows.n_subjects), Robustness(FIRST_DF) if self.robust else None),
            np.ones(len(rows.time)),
            stand_ins=first_stand_ins(self.sketch),
        )
        for number in range(SUSPICIOUS_ROUNDS + 1 if self.robust else 0):
            guess = replace(guess, scales=best_scales(guess, FIRST_DF))
            robustness = None if number < SUSPICIOUS_ROUNDS else guess.scales.robustness
            guess = replace(guess, trust=guess.sweep.left_out(guess.scales.level).next_trust(robustness))
        return guess

    def _settled(self, guess: Guess, tol: float, rounds: int) -> Guess:
        """Ascents, and between them new trust, a new size of the noise's changes, and a new setting."""
        for number in range(rounds - 1):
            guess = ascend(with_settled_sites(guess, tol), tol, 8)
            new, (_, robustness, level) = with_noise_change(guess)[0], guess.scales
            if robustness is not None:
                new = replace(new, trust=guess.sweep.left_out(level).next_trust(robustness))
            moved = self.sketch.cluster.sum(np.sum(np.abs(np.sqrt(new.trust) - np.sqrt(guess.trust)) > 0.15))
            if guess.free is None:
                new = replace(new, setting=renewed_setting(guess.layout, guess))
            same_noise = abs(new.noise_change - guess.noise_change) <= 0.3 * guess.noise_change
            if not moved and same_noise and (number or guess.free is not None):
                break
            guess = new
        return ascend(guess, tol, 25)

    def _on(self, guess: Guess, clock: Clock, mean_size: int, random_size: int) -> Guess:
        layout = self._layout(clock, mean_size, random_size)
        return ascend(replace(guess, layout=layout, setting=renewed_setting(layout, guess)), ROUGH, 40)

    def _finer(self, guess: Guess) -> Guess:
        clock, sizes = guess.layout.clock, [self.mean_sizes[0], self.random_sizes[0]]
        for side, choices in enumerate((self.mean_sizes, self.random_sizes)):
            for size in choices[1:]:
                if (
                    side == 0
                    and guess.sweep.mean.white_information.diagonal()[: sizes[0]].sum() < CROWDED * sizes[0]
                ):
                    break
                finer = self._on(guess, clock, *((sizes[0], size) if side else (size, sizes[1])))
                if finer.cost > guess.cost - max(FOR_A_LARGER_BASIS, WORTH_A_ROW * self.sketch.n_obs):
                    break
                guess, sizes[side] = finer, size
        return guess


def _bends(mean: Curve, clock: Clock) -> float:
    """The reciprocal of the length over which the curve changes by its own standard deviation."""
    values = mean(clock.times_at(np.linspace(0, 1, 401)))
    return float(max(1.0, 400 * np.diff(values).std() / np.hypot(values.std(), 1.0)))
