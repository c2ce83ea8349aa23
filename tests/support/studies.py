"""Simulated studies on the schedules that real ones have, with curves that no basis holds exactly."""

import numpy as np
import pandas as pd

AFTER_SURGERY = [0, 1, 2, 4, 7, 14, 28, 84, 168, 336]


def scheduled(times, n=40, noise=0.4, jitter=0.0, clock=None, seed=0):
    """The table, with `truth`, and the function from subjects and times to their true curves."""
    rng, times = np.random.default_rng(seed), np.asarray(times, dtype=float)
    clock = clock or (lambda t: t / times[-1])
    level, gain, wave, phase = rng.normal(0, [[2], [0.15], [0.7], [3]], (4, n))

    def truth(subject, time):
        u = clock(np.asarray(time))
        hump = 10 * np.exp(-(((u - 0.4) / 0.3) ** 2))
        return (
            25 + level[subject] + (1 + gain[subject]) * hump + wave[subject] * np.sin(4 * u + phase[subject])
        )

    subject, time = np.repeat(np.arange(n), len(times)), np.tile(times, n)
    time += jitter * rng.normal(size=len(time))
    table = pd.DataFrame({"subject": subject, "time": time, "truth": truth(subject, time)})
    return table.assign(value=table.truth + noise * rng.normal(size=len(time))), truth


def between_visits(table, truth):
    """Midway between each two visits of a subject: the truth, and the straight line's value."""
    first, second = table[:-1].reset_index(drop=True), table[1:].reset_index(drop=True)
    middle = ((first + second) / 2)[first.subject == second.subject].astype({"subject": int})
    return middle.assign(truth=truth(middle.subject, middle.time)).rename(columns={"value": "dots"})


def rmse(estimate, truth):
    return np.sqrt(np.mean((np.asarray(estimate) - np.asarray(truth)) ** 2))


def coverage(intervals, truth):
    truth = np.asarray(truth)
    return np.mean((intervals.lower.to_numpy() <= truth) & (truth <= intervals.upper.to_numpy()))
