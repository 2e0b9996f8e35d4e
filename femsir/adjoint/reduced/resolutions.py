"""The resolutions that are tried in turn. Each is finer than the one before in every way."""

from typing import NamedTuple


class Resolution(NamedTuple):
    """The tolerances of one level.

    Attributes:
        basis: a patch needs the principal components of its snapshots that have a singular value above this.
        surplus: it gets this share more, so that two levels differ even where the singular values have a gap.
        step: the relative error allowed in a time step.
        truncation: the relative error allowed in compressing the columns.
    """

    basis: float
    surplus: float
    step: float
    truncation: float


RESOLUTIONS = (
    Resolution(basis=0.024, surplus=0.0, step=5e-3, truncation=4e-3),
    Resolution(basis=0.024, surplus=0.2, step=2e-3, truncation=2e-3),
    Resolution(basis=0.011, surplus=0.3, step=8e-4, truncation=7e-4),
    Resolution(basis=0.005, surplus=0.4, step=2e-4, truncation=3e-4),
)
