"""The subjects' prior under a binomial, whose logit has a scale of its own.

Yes or no says little about how far subjects differ, so the prior decides much. That of other values is in
units of their spread and very wide. On a logit the plausible sizes are known beforehand.
"""

from __future__ import annotations

import numpy as np

from jaxmixed.selection.smoothing.priors import NAMES, SIZES, SUBJECTS
from jaxmixed.selection.smoothing.subsample import Subsample

# The share of their prior's standard deviation that the hyperparameters keep, unless they set no size.
NARROWED, OF_SMOOTHNESS = 0.5, ("length", "warp", "matern_share", "rough_length")
# Where yes or no persists, the likelihood keeps rising as curves are stretched toward certainty. So the
# structure's standard deviation stays below this, and Γ leaves it only as far as the evidence demands.
LARGEST_SD = 4.0


def subjects_prior(subsample: Subsample) -> np.ndarray:
    """The means and standard deviations of a level's hyperparameters, on the standard scale."""
    if not _is_binomial(subsample):
        return SUBJECTS
    prior = SUBJECTS.copy()
    prior[0, [*SIZES, NAMES.index("stretch")]] -= np.log(subsample.spread)
    prior[1, ~np.isin(NAMES, OF_SMOOTHNESS)] *= NARROWED
    return prior


def largest_sd(subsample: Subsample) -> float:
    """The bound on a level's structure, on the standard scale."""
    return LARGEST_SD / subsample.spread if _is_binomial(subsample) else np.inf


def _is_binomial(subsample: Subsample) -> bool:
    response = subsample.study.response
    return response.size_name == "trials" and response.link.key == "logit"
