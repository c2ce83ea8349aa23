"""The model, to and from the file."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxmixed.model.basis import basis_from_stored
from jaxmixed.model.design import MeanDesign
from jaxmixed.model.limits import MAX_MEAN_COLUMNS, MAX_SIZE
from jaxmixed.model.model import CovariancePrior, MeanPenalty, Model
from jaxmixed.model.noise import noise_from_stored
from jaxmixed.storage.archive import Archive
from jaxmixed.stored import count, flag, number, require


def write_model(model: Model, arrays: dict[str, np.ndarray | None]) -> dict[str, Any]:
    penalty, prior = model.mean_penalty, model.cov_prior
    arrays["mean_penalty_root"] = penalty.root if penalty else None
    arrays["cov_prior_target"] = prior.target if prior else None
    return {
        "mean_basis": model.mean.basis.to_stored(),
        "random_basis": model.random.to_stored(),
        "encoding": model.mean.encoding and model.mean.encoding.to_dict(),
        "rank": int(model.rank),
        "reml": bool(model.reml),
        "mean_penalty": penalty and {"strength": float(penalty.strength)},
        "cov_prior": prior and {"strength": float(prior.strength), "dof": float(prior.dof)},
        "noise": model.noise.to_stored(arrays),
        "known_variances": bool(model.known_variances),
        "custom_penalty": bool(model.has_custom_penalty),
    }


def read_model(stored: dict[str, Any], archive: Archive) -> Model:
    encoding = penalty = prior = None
    if stored["encoding"] is not None:
        from jaxmixed.formula.encoding import Encoding

        encoding = Encoding.from_dict(stored["encoding"])
    mean = MeanDesign(basis_from_stored(stored["mean_basis"], MAX_SIZE["mean_basis"]), encoding)
    random = basis_from_stored(stored["random_basis"], MAX_SIZE["random_basis"])
    q, m = mean.size, random.size
    require(q <= MAX_MEAN_COLUMNS, f"mean model: the limit is {MAX_MEAN_COLUMNS} columns")
    require((mean.basis.low, mean.basis.high) == (random.low, random.high), "domains of the bases")
    if (part := stored["mean_penalty"]) is not None:
        penalty = MeanPenalty(
            number(part, "strength", 0), archive.array("mean_penalty_root", range(q + 1), q)
        )
    if (part := stored["cov_prior"]) is not None:
        target = archive.array("cov_prior_target", m, m)
        prior = CovariancePrior(number(part, "strength", 0), target, number(part, "dof"))
    return Model(
        mean,
        random,
        rank=count(stored, "rank", 1, m),
        reml=flag(stored, "reml"),
        mean_penalty=penalty,
        cov_prior=prior,
        noise=noise_from_stored(stored["noise"], archive.array),
        known_variances=flag(stored, "known_variances"),
        has_custom_penalty=flag(stored, "custom_penalty"),
    )
