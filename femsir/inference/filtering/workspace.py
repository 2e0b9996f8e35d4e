"""Room for the filter's compiled functions, which allocate nothing."""

from typing import NamedTuple

import numpy as np

from femsir.arrays import Array
from femsir.inference.reduction.network import (
    Network,
    Scratch,
    new_scratch,
)
from femsir.runtime.records import record


@record
class Workspace(NamedTuple):
    """Room for one pass. Moments are kept in one vector: the mean, and then the covariance row after row.

    Attributes:
        slopes: for each rate in each patch, its derivative by each input divided by itself, as (rate, patch, input).
        gradient: of one flux, by the entries of the state that have a covariance. `with_flux` is P times that.
        drift: m′.
        half_slope: J P and half the noise, so that P′ is this plus its transpose.
        column_sums: for each entry of the state, the sum of the sizes of all fluxes' derivatives by it.
        stage, mean_slope: moments, for the Runge–Kutta method.
    """

    scratch: Scratch
    fields: Array
    rates: Array
    slopes: Array
    gradient: Array
    with_flux: Array
    column_sums: Array
    drift: Array
    half_slope: Array
    stage: Array
    mean_slope: Array


def new_workspace(network: Network, field_count: int, size: int, uncertain: int) -> Workspace:
    patches = len(network.crowding)
    rate_count, input_count = network.rates.kinds.shape
    return Workspace(
        new_scratch(network),
        fields=np.zeros((field_count, patches)),
        rates=np.zeros((rate_count, patches)),
        slopes=np.zeros((rate_count, patches, input_count)),
        gradient=np.zeros(uncertain),
        with_flux=np.zeros(uncertain),
        column_sums=np.zeros(uncertain),
        drift=np.zeros(size),
        half_slope=np.zeros((uncertain, uncertain)),
        stage=np.zeros(size + uncertain**2),
        mean_slope=np.zeros(size + uncertain**2),
    )
