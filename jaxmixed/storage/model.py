"""The model, to and from the file."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import astuple, replace
from typing import Any, NoReturn

import numpy as np

from jaxmixed.errors import DataError
from jaxmixed.model.basis import basis_from_stored
from jaxmixed.model.covariance import Covariance, CovariancePrior, Known, Marginal, Structured, Unstructured
from jaxmixed.model.design import MeanDesign
from jaxmixed.model.families import FAMILIES, Family, is_built_in
from jaxmixed.model.families.family import start_values
from jaxmixed.model.kinds import stored_class
from jaxmixed.model.limits import MAX_MEAN_COLUMNS, MAX_SIZE
from jaxmixed.model.links import LARGEST_POWER, LINKS, TRANSFORMS, BoxCox
from jaxmixed.model.model import Level, MeanPenalty, Model, NoisePrior
from jaxmixed.model.noise import noise_from_stored
from jaxmixed.model.response import NORMAL, Response
from jaxmixed.model.robustness import Robustness
from jaxmixed.storage.archive import Archive
from jaxmixed.storage.groups import with_stored_groups, write_groups
from jaxmixed.stored import any_number, count, flag, number, require, text, texts, write_number

_NOISE_PRIOR = ("strength", "target", "doubt")  # the fields of a NoisePrior, as files name them


def write_model(model: Model, arrays: dict[str, np.ndarray | None]) -> dict[str, Any]:
    penalty = model.mean_penalty
    arrays["mean_penalty_root"] = penalty.root if penalty else None
    arrays["mean_penalty_shapes"] = penalty.shapes if penalty else None
    arrays["onset"] = None if model.mean.onset is None else np.array(model.mean.onset)
    arrays["null_space"] = model.mean.null_space if model.mean.aliases else None
    stored: dict[str, Any] = {"within_prior": None}
    for name, covariance in zip(("cov", "within"), model.covariances, strict=False):
        stored[f"{name}_prior"] = _write_prior(f"{name}_prior", covariance.prior, arrays)
        if isinstance(covariance, Structured):
            stored[f"{name}_structure"] = covariance.to_stored()
    return stored | {
        "mean_basis": model.mean.basis.to_stored(),
        "random_basis": model.random.to_stored(),
        "encoding": model.mean.encoding and model.mean.encoding.to_dict(),
        "rank": int(model.rank),
        "reml": bool(model.reml),
        "mean_penalty": penalty and {"strength": float(penalty.strength)},
        "within_basis": model.within and model.within.to_stored(),
        "noise": model.noise.to_stored(arrays),
        "noise_prior": model.noise_prior
        and dict(zip(_NOISE_PRIOR, map(float, astuple(model.noise_prior)), strict=True)),
        "robustness": model.robustness and {k: float(v) for k, v in vars(model.robustness).items()},
        "response": _write_response(model.response),
        "known_variances": bool(model.known_variances),
        "noise_is_in_cov": model.noise_is_in_cov,
        "aliases": [j for j, _ in model.mean.aliases],
        "custom_penalty": bool(model.has_custom_penalty),
        "groups": write_groups(model, arrays),
    }


def _write_prior(name: str, prior: CovariancePrior | None, arrays: dict[str, np.ndarray | None]) -> Any:
    if prior is None:
        return None
    arrays[f"{name}_target"], arrays[f"{name}_tangents"] = prior.target, prior.tangents
    return {key: float(getattr(prior, key)) for key in ("strength", "dof", "ceiling")}


def _read_prior(name: str, part: dict[str, Any] | None, archive: Archive, m: int) -> CovariancePrior | None:
    if part is None:
        return None
    target = archive.array(f"{name}_target", m, m)
    tangents = archive.optional(f"{name}_tangents", range(1, m * m + 100), m, m)
    strength, ceiling = (number(part, key, 0) for key in ("strength", "ceiling"))
    require(ceiling < 1, "ceiling")
    return CovariancePrior(strength, target, number(part, "dof"), tangents, ceiling)


def _read_covariance(name: str, stored: dict[str, Any], archive: Archive, size: int, rank: int) -> Covariance:
    if flag(stored, "known_variances"):
        return Known()
    if stored.get("noise_is_in_cov") is True:
        return Marginal()
    if (part := stored.get(f"{name}_structure")) is not None:
        return stored_class(Covariance, part).from_stored(part)
    prior = _read_prior(f"{name}_prior", stored[f"{name}_prior"], archive, size)
    return Unstructured.of_rank(rank, size, prior)


def read_model(stored: dict[str, Any], archive: Archive) -> Model:
    encoding = penalty = noise_prior = robustness = None
    if stored["encoding"] is not None:
        from jaxmixed.data.formula.encoding import Encoding

        encoding = Encoding.from_dict(stored["encoding"])
    mean = MeanDesign(basis_from_stored(stored["mean_basis"], MAX_SIZE["mean_basis"]), encoding)
    random = basis_from_stored(stored["random_basis"], MAX_SIZE["random_basis"])
    q, m = mean.size, random.size
    require(q <= MAX_MEAN_COLUMNS, f"mean model: the limit is {MAX_MEAN_COLUMNS} columns")
    require((mean.basis.low, mean.basis.high) == (random.low, random.high), "domains of the bases")
    if (part := stored["mean_penalty"]) is not None:
        root = archive.array("mean_penalty_root", range(q + 1), q)
        shapes = archive.optional("mean_penalty_shapes", mean.basis.size, range(1, mean.basis.size + 1))
        penalty = MeanPenalty(number(part, "strength", 0), root, shapes)
    levels = [Level(random, _read_covariance("cov", stored, archive, m, count(stored, "rank", 1, m)))]
    if (part := stored.get("within_basis")) is not None:
        within = basis_from_stored(part, MAX_SIZE["within_basis"])
        levels.append(Level(within, _read_covariance("within", stored, archive, within.size, within.size)))
        require((within.low, within.high) == (random.low, random.high), "domains of the bases")
        require((stored["cov_prior"] is None) == (stored["within_prior"] is None), "priors of the levels")
    if (onset := archive.optional("onset", mean.basis.size)) is not None:
        mean = replace(mean, onset=tuple(onset))
    if places := stored.get("aliases"):
        require(penalty is None and all(type(j) is int and 0 <= j < q for j in places), "aliases")
        nulls = map(tuple, archive.array("null_space", q, len(places)).T.tolist())
        mean = replace(mean, aliases=tuple(zip(places, nulls, strict=True)))
    if (part := stored["noise_prior"]) is not None:
        noise_prior = NoisePrior(*(number(part, name, 0) for name in _NOISE_PRIOR))
    if (part := stored["robustness"]) is not None:
        faded = [number(part, "power", 0)] if "power" in part else []  # older files have none
        robustness = Robustness(number(part, "df", 1), *faded)
    model = Model(
        mean,
        tuple(levels),
        reml=flag(stored, "reml"),
        mean_penalty=penalty,
        noise=noise_from_stored(stored["noise"], archive.array),
        has_custom_penalty=flag(stored, "custom_penalty"),
        noise_prior=noise_prior,
        robustness=robustness,
        response=_read_response(stored.get("response")),
    )
    return with_stored_groups(model, stored.get("groups"), archive)


class AbsentFamily(Family):
    """A stand-in for a user's family, which is enough for the curves of the fit's own subjects."""

    def __init__(self, stored: dict[str, Any]) -> None:
        self._name, self.link, self.size = text(stored, "name"), text(stored, "link"), stored["size"]
        if "parameters" in stored:
            self.parameters = dict.fromkeys(texts(stored, "parameters"), 0.5)
            self.probabilities = texts(stored, "probabilities")
        elif flag(stored, "dispersion"):  # as format 2 has it
            self.dispersion = 1.0

    @property
    def name(self) -> str:
        return self._name

    def log_density(self, value: Any, eta: Any, size: Any, *parameters: Any) -> NoReturn:
        raise DataError(
            f"This needs the family {self.name}, whose code is not saved. Give it as load(path, family=...)."
        )

    def faults(self, value: np.ndarray, size: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
        self.log_density(value, value, size, 1.0)


def outline(family: Family) -> dict[str, Any]:
    return {
        "name": family.name,
        "link": family.link,
        "size": family.size,
        "parameters": list(start_values(family)),
        "probabilities": list(family.probabilities),
        "own": not is_built_in(family),
    }


def _write_response(response: Response) -> dict[str, Any] | None:
    if response.plain:
        return None
    limits = response.limits and dict(zip(("low", "high"), map(write_number, response.limits), strict=True))
    return {
        "transform": response.transform and response.transform.key,
        "unit": response.link.unit if isinstance(response.link, BoxCox) else None,
        "family": response.family and outline(response.family),
        "size": response.size,
        "limits": limits,
        "least": response.least,
    }


def _read_response(stored: dict[str, Any] | None) -> Response:
    if stored is None:
        return NORMAL
    link, family, limits = LINKS["identity"], None, None
    if isinstance(stored["transform"], str):
        link = TRANSFORMS[stored["transform"]]
    elif stored["transform"] is not None:
        require(0 < abs(power := number(stored, "transform")) <= LARGEST_POWER, "transform")
        link = BoxCox(float(power), float(number(stored, "unit", 1e-300)) if "unit" in stored else 1.0)
    if (part := stored["family"]) is not None:
        require(stored["transform"] is stored["limits"] is None, "response")
        require(part["size"] in (None, "trials", "exposure"), "size of the family")
        absent = AbsentFamily(part)
        family = absent if flag(part, "own") else FAMILIES[part["name"]]
        link = LINKS[family.link]
    if (part := stored["limits"]) is not None:
        limits = float(any_number(part, "low")), float(any_number(part, "high"))
        require(limits[0] < limits[1], "limits")
    tiny = float(np.finfo(float).tiny)
    size = None if stored["size"] is None else float(number(stored, "size", tiny))
    return Response(link, family, size, limits, float(number(stored, "least", tiny)))
