"""How measured values arise from a curve: through a transform and normal noise, or from a family."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxmixed.model.families import Family
from jaxmixed.model.families.family import start_values
from jaxmixed.model.families.zero_inflated_poisson import ZeroInflatedPoisson
from jaxmixed.model.links import IDENTITY, Link, Transform


@dataclass(frozen=True, eq=False)
class Response:
    link: Link = IDENTITY
    family: Family | None = None  # None for normal noise on the model's scale
    size: float | None = None  # the trials or exposure of every row, if one number was given
    limits: tuple[float, float] | None = None  # if values are censored: the usual ones, in the data's units
    least: float = 1.0  # the smallest positive value; under a root, a zero stands for up to half of it

    @property
    def transform(self) -> Transform | None:
        return self.link if self.family is None and isinstance(self.link, Transform) else None

    @property
    def approximate(self) -> bool:
        """The likelihood has no closed form, so each row is stood in for by a Gaussian site."""
        return self.family is not None or self.limits is not None

    @property
    def plain(self) -> bool:
        return self.link == IDENTITY and not self.approximate

    @property
    def has_noise_var(self) -> bool:
        """σ² is a parameter. Under a family the noise follows the curve."""
        return self.family is None

    @property
    def n_family_params(self) -> int:
        return len(start_values(self.family))

    @property
    def has_noise_parameter(self) -> bool:
        """The size of the noise is a parameter: σ², or one of the family's."""
        return self.has_noise_var or self.n_family_params > 0

    @property
    def zero_inflated(self) -> bool:
        """A zero may say nothing of its curve. Its site then has almost no precision, and a far value."""
        return isinstance(self.family, ZeroInflatedPoisson)

    @property
    def size_name(self) -> str | None:
        return self.family.size if self.family else None

    def log_jacobian(self, values: np.ndarray) -> float:
        """Of the transform, at values that were measured exactly."""
        if (transform := self.transform) is None:
            return 0.0
        total, zeros = transform.log_slope(values[values > 0]).sum(), np.sum(values == 0)
        if zeros:  # the slope is infinite there, so its average over what rounds to zero stands in
            rise = np.diff(transform.forward(np.array([0, self.least / 2])))[0]
            total += zeros * np.log(2 * rise / self.least)
        return float(total)

    def sizes(self, given: np.ndarray | None, n_rows: int) -> np.ndarray | None:
        """The rows' trials or exposure, for a family."""
        return np.full(n_rows, self.size or 1.0) if given is None and self.family else given

    def exposure(self, size: np.ndarray | None) -> np.ndarray | float:
        """What a curve is multiplied by at rows of this size. A probability stays one."""
        return size if size is not None and self.size_name == "exposure" else 1.0


NORMAL = Response()
