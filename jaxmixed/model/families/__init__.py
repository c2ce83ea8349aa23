"""Distributions of a measurement given its subject's curve, a file each."""

from jaxmixed.model.families.binomial import Binomial
from jaxmixed.model.families.family import Family
from jaxmixed.model.families.negative_binomial import NegativeBinomial
from jaxmixed.model.families.poisson import Poisson

FAMILIES: dict[str, Family] = {family.name: family for family in (Poisson(), NegativeBinomial(), Binomial())}
