"""Random fields in rates, once their sizes are checked."""

from typing import NamedTuple

from femsir.errors import InputError, positive
from femsir.expressions.scope import Scope
from femsir.model.parts import Random


class RandomField(NamedTuple):
    """A `Random` with numbers for its sizes.

    Attributes:
        in_time, in_space: its correlation time and range; None along a scale on which it is constant.
        by_region: whether it is constant in each region and independent between them. `in_space` is then None.
    """

    name: str
    sd: float
    in_time: float | None
    in_space: float | None
    by_region: bool


def bind_random_field(name: str, given: Random, scope: Scope) -> RandomField:
    key = f"random.{name}"

    def scale(part: str, value: float | str | None) -> float | None:
        return None if value is None else positive(f"{key}.{part}", scope.number(f"{key}.{part}", value))

    by_region = given.in_space == "region"
    if by_region and not scope.domain.regions:
        raise InputError(f'{key}.in_space: it is "region", and the domain has no regions. Give a distance.')
    in_space = None if by_region else scale("in_space", given.in_space)
    return RandomField(name, scope.number(f"{key}.sd", given.sd), scale("in_time", given.in_time), in_space, by_region)
