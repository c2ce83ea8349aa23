"""Counts of which each is zero with a fixed probability, and otherwise negative binomial."""

from __future__ import annotations

from types import MappingProxyType

from jaxmixed.model.families.negative_binomial import NegativeBinomial
from jaxmixed.model.families.zero_inflated_poisson import ZeroInflatedPoisson


class ZeroInflatedNegativeBinomial(ZeroInflatedPoisson):
    parameters = MappingProxyType({"dispersion": 0.3, "zero_probability": 0.2})
    counts = NegativeBinomial()
