"""Refits of a model to data drawn from it, with an account of those that go wrong."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmixed.errors import DataError, warn_user
from jaxmixed.estimation.fitted.making import refit
from jaxmixed.estimation.fitted.record import Fitted
from jaxmixed.inference.curves.simulation import resampled_observations, simulated_observations
from jaxmixed.runtime.lockstep import lockstep_map
from jaxmixed.runtime.plan import is_accelerated
from jaxmixed.runtime.progress import progress_bar

MAX_REPLICATES = 1_000_000
# With more rows, one replicate keeps an accelerator busy, and only one is held in memory.
ROWS_FOR_A_TEAM = 100_000


def require_refittable(fit: Fitted, purpose: str) -> None:
    if fit.data is None:
        raise DataError(f"{purpose} refits the model, so it needs one that was saved with its subjects.")
    if fit.data.n_subjects < fit.description.n_subjects or fit.cluster.distributed:
        raise DataError(f"{purpose} needs all subjects in one process. Fit the model there.")
    fit.require_penalty_function(purpose)


@dataclass
class Replicates:
    """Yields each replicate's number, fit and seed, leaving out and counting failed ones."""

    fit: Fitted
    n: int
    rng: np.random.Generator
    by_subject: bool = False
    progress: bool | None = None
    n_failed: int = 0
    n_not_converged: int = 0
    first_failure: str = ""

    def __post_init__(self) -> None:
        if self.by_subject and self.fit.is_given:
            raise DataError(
                "Resampled subjects would be fitted again, which ignores the parameters given to "
                "with_params. Use kind='parametric', or give with_params draws."
            )

    def __iter__(self) -> Iterator[tuple[int, Fitted, Any]]:
        generators = (self.rng.spawn(1)[0] for _ in range(self.n))
        outcomes = (lockstep_map if self._in_teams else map)(self._refit, generators)
        with progress_bar(self.n, "bootstrap", self.progress) as advance:
            for number, (replicate, seed) in enumerate(outcomes):
                if isinstance(replicate, str):
                    self.fail(replicate)
                else:
                    self.n_not_converged += not replicate.convergence.converged
                    yield number, replicate, seed
                advance(1)

    @property
    def _in_teams(self) -> bool:
        fit = self.fit
        # A penalty function is the user's code, which need not be safe on threads.
        suitable = fit.description.n_obs < ROWS_FOR_A_TEAM and not fit.model.has_custom_penalty
        return suitable and fit.cluster.threads and is_accelerated(fit.cluster.devices)

    def _refit(self, rng: np.random.Generator) -> tuple[Fitted | str, Any]:
        """The replicate's fit, or why there is none; and its seed."""
        n_subjects, seed = self.fit.description.n_subjects, rng.bit_generator.seed_seq
        if self.by_subject:
            data = resampled_observations(self.fit, rng.integers(n_subjects, size=n_subjects))
        else:
            data = simulated_observations(self.fit, rng)
        try:
            return refit(self.fit, data), seed
        except (DataError, np.linalg.LinAlgError) as error:
            return str(error), seed

    def fail(self, reason: str) -> None:
        self.n_failed += 1
        self.first_failure = self.first_failure or reason.rstrip(".")

    def report(self, fewest: int) -> None:
        """Warn of trouble, or raise if there are not `fewest` usable replicates."""
        failed = f"{self.n_failed} of {self.n} bootstrap replicates failed (the first: {self.first_failure})"
        if self.n - self.n_failed < fewest:
            raise DataError(f"{failed}, which leaves too few. Try a smaller model or more replicates.")
        if self.n_failed:
            warn_user(f"{failed}. The result rests on the others.")
        if self.n_not_converged:
            message = (
                f"{self.n_not_converged} of {self.n} bootstrap replicates did not converge; they are kept."
            )
            warn_user(message)
