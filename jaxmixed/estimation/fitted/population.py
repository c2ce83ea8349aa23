"""From a robust fit to one of the whole population.

A robust fit counts a subject by the reciprocal of its scale. Where large subjects lie to one side, as when
noise grows with the values, its β is the curve of a typical subject: a good centre for predicting each
subject, but not their mean. So the mean and the covariance are fitted again, with subjects counting alike.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxmixed.model.covariance import Unstructured
from jaxmixed.model.model import Model
from jaxmixed.model.params import FactoredParams
from jaxmixed.model.rows import Rows
from jaxmixed.runtime.cluster import Cluster

# A subject counts for less only when its scale is this many times the ninetieth percentile of all.
EXTREME, PERCENTILE = 4.0, 0.9
# With more degrees of freedom, scales differ by under a tenth, and one fit without them serves for both.
NEARLY_NORMAL = 200.0
LOG_SCALES = np.arange(-12, 24, 0.02)


def scale_limits(scales: np.ndarray, cluster: Cluster) -> tuple[float, float]:
    """The scale beyond which a subject is extreme, and the mean scale with the extreme ones held at that."""
    # Counts on a grid give a percentile over all processes.
    cells = np.searchsorted(LOG_SCALES[:-1], np.log(scales))
    below = cluster.sum(np.bincount(cells, minlength=len(LOG_SCALES))).cumsum()
    rank = max(1, np.floor(PERCENTILE * below[-1]))
    limit = EXTREME * np.exp(LOG_SCALES[np.searchsorted(below, rank)])
    return float(limit), float(cluster.sum(np.minimum(scales, limit).sum()) / below[-1])


def evened_scales(scales: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    """The scales in the population's fit: 1 for all but extreme subjects."""
    # Beyond the limit a subject's weight falls fast, until it widens the covariance no more than any other.
    limit, usual = limits
    return np.maximum(np.minimum((scales / limit) ** 2, scales / usual), 1)


def even_scales(scales: np.ndarray, cluster: Cluster) -> tuple[np.ndarray, float]:
    """The evened scales of all subjects, and the mean scale that Γ and σ² must then take up."""
    even = evened_scales(scales, scale_limits(scales, cluster))
    total, count = cluster.sum([np.sum(scales / even), len(scales)])
    return even, float(total / count)


def for_population(
    model: Model, rows: Rows, start: FactoredParams, cluster: Cluster
) -> tuple[Model, Rows, FactoredParams]:
    """The normal model, rows and start that follow a robust fit. Its priors widen to the mean scale."""
    of_mean, of_cov, of_noise = model.mean_penalty, model.priors[-1], model.noise_prior
    assert of_mean and of_noise and rows.scales is not None
    scales, level = even_scales(rows.scales, cluster)
    model = replace(
        model,
        robustness=None,
        mean_penalty=replace(of_mean, strength=of_mean.strength / level, root=of_mean.root / np.sqrt(level)),
        noise_prior=replace(of_noise, target=level * of_noise.target),
    )
    # Scales belong to the lowest level.
    model = model.with_covariance(Unstructured(prior=of_cov.scaled(level)), -1)
    factors = (*start.factors[:-1], np.sqrt(level) * start.factors[-1])
    scaled = FactoredParams(start.mean_coef, factors, level * start.noise_var)
    return model, replace(rows, scales=scales), scaled
