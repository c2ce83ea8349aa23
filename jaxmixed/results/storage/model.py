"""The model, to and from the file."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from jaxmixed.model.basis import BASES, Basis, smallest_size
from jaxmixed.model.design import MeanDesign
from jaxmixed.model.model import CovariancePrior, MeanPenalty, Model, NoiseShape
from jaxmixed.results.storage.archive import Archive, require
from jaxmixed.results.storage.values import count, flag, number, text

# The largest model that can be fitted, and so the largest that a file may ask for.
MAX_MEAN_BASIS, MAX_RANDOM_BASIS, MAX_MEAN_COLUMNS, MAX_DEGREE = 200, 40, 500, 7


def write_model(model: Model, arrays: dict[str, np.ndarray | None]) -> dict[str, Any]:
    penalty, prior, shape = model.mean_penalty, model.cov_prior, model.noise_shape
    arrays["mean_penalty_root"] = penalty.root if penalty else None
    arrays["cov_prior_target"] = prior.target if prior else None
    arrays["noise_shape_coef"] = shape.coef if shape else None
    return {
        "mean_basis": _write_basis(model.mean.basis),
        "random_basis": _write_basis(model.random),
        "encoding": model.mean.encoding and model.mean.encoding.to_dict(),
        "rank": int(model.rank),
        "reml": bool(model.reml),
        "mean_penalty": penalty and {"strength": float(penalty.strength)},
        "cov_prior": prior and {"strength": float(prior.strength), "dof": float(prior.dof)},
        "noise_shape": shape and {"basis": _write_basis(shape.basis), "dof": float(shape.dof)},
        "known_variances": bool(model.known_variances),
        "custom_penalty": bool(model.has_custom_penalty),
    }


def read_model(stored: dict[str, Any], archive: Archive) -> Model:
    encoding = penalty = prior = shape = None
    if stored["encoding"] is not None:
        from jaxmixed.formula.encoding import Encoding

        encoding = Encoding.from_dict(stored["encoding"])
    mean = MeanDesign(_read_basis(stored["mean_basis"], MAX_MEAN_BASIS), encoding)
    random = _read_basis(stored["random_basis"], MAX_RANDOM_BASIS)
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
    if (part := stored["noise_shape"]) is not None:
        basis = _read_basis(part["basis"], MAX_MEAN_BASIS)
        shape = NoiseShape(basis, archive.array("noise_shape_coef", basis.size), number(part, "dof"))
    return Model(
        mean,
        random,
        rank=count(stored, "rank", 1, m),
        reml=flag(stored, "reml"),
        mean_penalty=penalty,
        cov_prior=prior,
        noise_shape=shape,
        known_variances=flag(stored, "known_variances"),
        has_custom_penalty=flag(stored, "custom_penalty"),
    )


def _write_basis(basis: Basis) -> dict[str, Any]:
    return {
        "kind": basis.kind,
        "size": int(basis.size),
        "low": float(basis.low),
        "high": float(basis.high),
        "degree": int(basis.degree),
    }


def _read_basis(stored: dict[str, Any], largest: int) -> Basis:
    kind, degree = text(stored, "kind"), count(stored, "degree", 0, MAX_DEGREE)
    low, high = float(number(stored, "low")), float(number(stored, "high"))
    require(kind in BASES, "kind of basis")
    require(0 < high - low < math.inf, "domain")
    return BASES[kind](count(stored, "size", smallest_size(kind, degree), largest), low, high, degree)
