"""The sample that a fit starts from, for any response."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxmixed.errors import DataError
from jaxmixed.estimation.problem.sample import Sample, sample_under, standardize
from jaxmixed.estimation.sites.propagation import first_sites, measured
from jaxmixed.model.model import Model
from jaxmixed.model.noise import Noise
from jaxmixed.model.response import Response
from jaxmixed.model.rows import Rows
from jaxmixed.runtime.cluster import Cluster


def first_sample(response: Response, rows: Rows, noise: Noise, cluster: Cluster, name: str) -> Sample:
    """`name` is for messages."""
    if not response.approximate:
        return standardize(rows, noise, cluster, name)
    first = rows
    if response.family is not None:
        value, precision = first_sites(response, measured(response, rows))
        if not (usable := np.isfinite(value) & np.isfinite(precision)).all():
            raise DataError(
                f"The family {response.family.name} gives no finite log-density or start for the value "
                f"{rows.value[usable.argmin()]:g} of {name}."
            )
        first = replace(rows, value=value, weights=precision)
    return replace(standardize(first, noise, cluster, name), measured=rows)


def sample_to_fit(model: Model, rows: Rows, cluster: Cluster) -> Sample:
    if model.response.approximate:
        return first_sample(model.response, rows, model.noise, cluster, "the response")
    return sample_under(model, rows, cluster)
