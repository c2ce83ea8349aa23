"""Distributions of a measurement given its subject's curve. Each file here adds one, under its `name`."""

from jaxmixed.model.families.family import Family
from jaxmixed.model.kinds import subclasses


def built_in() -> dict[str, Family]:
    """A user's own subclasses are left out: they are passed as instances, and their code is not saved."""
    own = [each() for each in subclasses(Family, __name__) if each.__module__.startswith(f"{__name__}.")]
    return {family.name: family for family in own}


FAMILIES = built_in()


def is_built_in(family: Family) -> bool:
    """Whether the family is one of the package's. A pickled fit holds a copy, so the class decides."""
    return type(family) is type(FAMILIES.get(family.name))
