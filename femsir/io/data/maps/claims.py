"""Which feature each part of a map belongs to, and what becomes of the features' head counts."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from femsir.arrays import Array
from femsir.errors import warn
from femsir.io.data.maps.properties import Properties
from femsir.space.data.districts import FEATURE_AREA
from femsir.space.data.names import listed
from femsir.space.domains.domain import Domain
from femsir.space.meshing import borders


class Claims(NamedTuple):
    """Whose each tile is.

    Attributes:
        owner: for each tile, the feature whose properties hold there: the smallest that covers it.
        regions: the tiles of each named district.
        totals: the features that others cover, so that their head counts are sums of the others'.
    """

    owner: Array
    regions: dict[str, list[int]]
    totals: list[int]


def claims_of(tiles: Array, sharers: list[Array], properties: Properties, path: Path) -> Claims:
    count = len(tiles) - len(sharers)
    claimants = [[feature] for feature in range(count)] + [features.tolist() for features in sharers]
    owner = np.array([features[0] for features in claimants])
    areas = shapely.area(tiles)
    tiles_of: list[list[int]] = [[] for _ in range(count)]
    for tile in np.flatnonzero(areas).tolist():
        for feature in claimants[tile]:
            tiles_of[feature].append(tile)
    whole_area = np.array([areas[own].sum() for own in tiles_of])
    own_area = np.bincount(owner, areas, count)
    totals = np.flatnonzero(own_area < 0.02 * whole_area).tolist()

    # Where both have head counts, a town that is drawn on top of a district is cut out of it, and so is a fringe of
    # a neighbour. An overlap between those extremes may be meant, as that of two catchment areas is.
    cuts = []
    for feature in filter(properties.has_people, range(count)):
        others = {int(owner[tile]) for tile in tiles_of[feature]} - {feature} if feature not in totals else set()
        for smaller in filter(properties.has_people, sorted(others)):
            shared = [tile for tile in tiles_of[feature] if owner[tile] == smaller]
            share = areas[shared].sum() / own_area[smaller]
            if not 0.2 < share < 0.9:
                tiles_of[feature] = [tile for tile in tiles_of[feature] if tile not in shared]
                cuts.append(f"{share:.0%} of {properties.described(smaller)} is in {properties.described(feature)}")
    if cuts:
        warn(
            f"{path} has districts that overlap: {listed(cuts)}. The smaller is cut out of the larger, and each keeps "
            "its head count. If the larger one's includes the smaller one's, subtract it."
        )
    regions = {
        name: sorted({tile for feature in features for tile in tiles_of[feature]})
        for name, features in properties.districts.items()
    }
    return Claims(owner, {name: own for name, own in regions.items() if own}, totals)


def warn_of_cracks(cracks: list[borders.Crack], owner: Array, properties: Properties, path: Path, unit: str) -> None:
    if not cracks:
        return
    pairs = [" and ".join(properties.name(owner[tile]) for tile in crack[:2]) for crack in cracks]
    widest = max(crack.width for crack in cracks)
    warn(
        f"{path} has gaps up to {widest:.2g}{unit} wide between {listed(pairs)}. Nobody moves across a gap. "
        f"If they are neighbours, simplify = {1.1 * widest:.2g} closes it."
    )


def cells_of_regions(regions: dict[str, list[int]], tile_of: Array, tiles: int) -> dict[str, Array]:
    cells_of = np.split(np.argsort(tile_of, kind="stable"), np.bincount(tile_of, minlength=tiles).cumsum()[:-1])
    cells = {name: np.sort(np.concatenate([cells_of[tile] for tile in own])) for name, own in regions.items()}
    return {name: own for name, own in cells.items() if len(own)}


def cell_data(domain: Domain, owner: Array, totals: list[int], properties: Properties, path: Path) -> dict[str, Array]:
    """By cell: the numeric properties of its `owner`, and the area over which that feature's people are spread."""
    first_copy = properties.first_copies()
    areas = np.bincount(first_copy[owner], domain.volumes, len(first_copy))
    originals = np.unique(first_copy)
    totals = [feature for feature in totals if np.count_nonzero(first_copy == first_copy[feature]) == 1]
    if absent := [feature for feature in originals if areas[feature] == 0 and feature not in totals]:
        warn(f"{path} has no polygon for {listed([*map(properties.described, absent)])}, which the domain leaves out.")
    if covered := [properties.described(feature) for feature in totals if properties.has_people(feature)]:
        warn(f"{path}: other features cover {listed(covered)}. That head count is taken as their total, and left out.")
    properties.warn_of_missing_head_counts(np.setdiff1d(np.flatnonzero(areas), totals))

    data = {name: values[owner] for name, values in properties.numbers.items()}
    for name in properties.head_counts:
        data[name][np.isin(owner, totals)] = 0
    return data | {FEATURE_AREA: areas[first_copy[owner]]}
