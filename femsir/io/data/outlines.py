"""Domains from the outlines of a map."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from femsir.arrays import Array
from femsir.errors import InputError, choice, located, number, positive, shown, warn
from femsir.io.data.features import Features, read_features
from femsir.io.data.properties import Properties
from femsir.io.keys import checked_table
from femsir.io.text import as_path
from femsir.space.data.districts import FEATURE_AREA
from femsir.space.data.names import find_regions, listed
from femsir.space.domains.domain import Domain, checked_order
from femsir.space.domains.geography import CoordinateSystem, MapProjection, are_degrees
from femsir.space.domains.simplices import Simplices
from femsir.space.meshing import borders
from femsir.space.meshing.triangulation import Zone, chosen_spacing, triangles

_DEFAULT_CELLS = 64
# A side that is straight in the file's coordinates is followed on the map in steps of at most this.
_LONGEST_DEGREES = 0.5
_LONGEST_KILOMETRES = 25


def outline(
    file: str | os.PathLike[str],
    *,
    spacing: float | None = None,
    cells: int | None = None,
    order: int = 2,
    coordinates: str | None = None,
    names: str | None = None,
    layer: str | None = None,
    refine: Sequence[Mapping[str, Any]] = (),
    simplify: float = 0.0,
) -> Domain:
    """The union of a map's polygons, meshed with triangles that follow the borders between its features.

    Longitudes and latitudes are projected to kilometres, keeping areas. Named features become the domain's
    `regions`, and their numeric properties its `cell_data`.

    Args:
        file: GeoJSON, TopoJSON, KML, a Shapefile, a GeoPackage or FlatGeobuf; or an archive of one.
        spacing: the length of a triangle's side.
        cells: how many triangle sides span the longer extent, in place of `spacing`; by default 64.
        order: of the elements, 1 to 5.
        coordinates: "lonlat" or "planar". By default the file's own coordinate system decides; if it names
            none, "lonlat" unless the numbers are too large for degrees.
        names: the property that names the features. By default, one that is called "name" or the like.
        layer: which one to read, in a file that has several.
        refine: where to use a smaller spacing: ``{"centre": (x, y), "radius": r, "spacing": h}``, with the
            centre in degrees on a geographic map, or ``{"region": name, "spacing": h}``.
        simplify: drop the borders' details of about this size and less, and close cracks as narrow.
    """
    path = as_path(file)
    order = checked_order(order)
    with located(path):
        if not isinstance(refine, list | tuple):
            raise InputError(f"refine must be a list of tables, not {shown(refine)}.")
        simplify = number("simplify", simplify, least=0)
        features = read_features(path, layer)
        properties = Properties(features.properties, len(features.shapes), names, path)
        tiling, projection = _tiled_on_the_map(features, coordinates)
        tiles, cracks = borders.without_cracks(tiling.tiles, simplify)
        if simplify:
            present = ~shapely.is_empty(tiles)
            tiles[present] = shapely.coverage_simplify(tiles[present], simplify)
        claims = _claims(tiles, tiling.sharers, properties, path)
        _warn_of_cracks(cracks, claims.owner, properties, path, " km" if projection else "")

        zones = [_zone(f"refine[{k}]", table, tiles, claims.regions, projection) for k, table in enumerate(refine)]
        span = borders.longer_side(tiles)
        if spacing is None and cells is None:
            cells = _DEFAULT_CELLS
        with located(projection and f"read as degrees, the outline is {span:,.0f} km across"):
            size = chosen_spacing(spacing, cells, span, shapely.area(tiles).sum(), order)
            vertices, corners, tile_of = triangles(tiles, size, order, zones)
    regions = _cells_of_regions(claims.regions, tile_of, len(tiles))
    domain = Simplices(vertices, corners, order, projection).with_regions(regions)
    domain.cell_data = _cell_data(domain, claims.owner[tile_of], claims.totals, properties, path)
    return domain


def _coordinate_system(features: Features, coordinates: str | None) -> CoordinateSystem | None:
    """The system in which to read the features; None if they are planar."""
    declared = features.system
    if coordinates is not None:
        if choice("coordinates", coordinates, ("lonlat", "planar")) == "planar":
            return None
        return CoordinateSystem(declared) if declared and declared.is_geographic else CoordinateSystem()
    if declared is not None:
        return CoordinateSystem(declared) if declared.is_projected or declared.is_geographic else None
    corners = shapely.get_coordinates(features.shapes)
    if are_degrees(corners):
        return CoordinateSystem()
    if are_degrees(corners[:, ::-1]) and np.abs(corners[:, 1]).min() > 45:
        warn(
            f"the outline's point {corners[0].tolist()} may be a latitude and a longitude, swapped: a map needs "
            'the longitude first. It is read as planar; say coordinates = "planar" if that is right.'
        )
    return None


def _tiled_on_the_map(features: Features, coordinates: str | None) -> tuple[borders.Tiling, MapProjection | None]:
    """Borders are matched in the file's own coordinates, in which their sides are straight, and then projected."""
    system = _coordinate_system(features, coordinates)
    if system is None:
        return borders.tiled(features.shapes), None
    corners = shapely.get_coordinates(features.shapes)
    lonlat = system.to_lonlat(corners)
    if (nowhere := ~np.isfinite(lonlat).all(axis=1)).any():
        raise InputError(
            f"the point {corners[nowhere][0].tolist()} is nowhere on the Earth in the file's coordinate system. "
            'Correct the system, or say coordinates = "planar".'
        )
    projection = MapProjection.around(lonlat)

    def to_map(points: Array) -> Array:
        return projection(projection.unwrapped(system.to_lonlat(points)))

    if not system.is_angular:
        tiles, sharers = borders.tiled(features.shapes)
        return borders.Tiling(
            borders.transformed(tiles, to_map, _LONGEST_KILOMETRES / system.unit), sharers
        ), projection

    # A land across the 180th meridian is brought together.
    turn = 360 / system.unit
    middle = system.from_lonlat(projection.centre[None])[0, 0]
    shapes = shapely.transform(features.shapes, lambda at: at - np.rint((at[:, :1] - middle) / turn) * [turn, 0])
    longest = _LONGEST_DEGREES / system.unit
    if np.ptp(shapely.get_coordinates(shapes)[:, 0]) > 0.75 * turn:  # around a pole, where degrees make no plane
        return borders.tiled(_around_a_pole(features.shapes, to_map, longest, turn)), projection
    tiles, sharers = borders.tiled(shapes)
    return borders.Tiling(borders.transformed(tiles, to_map, longest), sharers), projection


def _around_a_pole(shapes: Array, to_map: Any, longest: float, turn: float) -> Array:
    """The shapes on the map, with each side taken the short way round unless it goes all the way."""

    def projected(ring: Any) -> Array:
        corners = shapely.get_coordinates(ring)
        steps = np.diff(corners[:, 0])
        jumps = np.where(np.abs(steps) < turn, np.rint(steps / turn), 0)
        corners[1:, 0] -= turn * jumps.cumsum()
        return to_map(shapely.get_coordinates(shapely.segmentize(shapely.LineString(corners), longest)))

    def polygon(part: Any) -> Any:
        return shapely.Polygon(projected(part.exterior), [projected(hole) for hole in part.interiors])

    return np.array([shapely.MultiPolygon([polygon(part) for part in shape.geoms]) for shape in shapes])


class _Claims(NamedTuple):
    """Whose each tile is.

    Attributes:
        owner: for each tile, the feature whose properties hold there: the smallest that covers it.
        regions: the tiles of each named district.
        totals: the features that others cover, so that their head counts are sums of the others'.
    """

    owner: Array
    regions: dict[str, list[int]]
    totals: list[int]


def _claims(tiles: Array, sharers: list[Array], properties: Properties, path: Path) -> _Claims:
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
    return _Claims(owner, {name: own for name, own in regions.items() if own}, totals)


def _warn_of_cracks(cracks: list[borders.Crack], owner: Array, properties: Properties, path: Path, unit: str) -> None:
    if not cracks:
        return
    pairs = [" and ".join(properties.described(owner[tile]) for tile in crack[:2]) for crack in cracks]
    widest = max(crack.width for crack in cracks)
    warn(
        f"{path} has gaps up to {widest:.2g}{unit} wide between {listed(pairs)}. Nobody moves across a gap. "
        f"If they are neighbours, simplify = {1.1 * widest:.2g} closes it."
    )


def _cells_of_regions(regions: dict[str, list[int]], tile_of: Array, tiles: int) -> dict[str, Array]:
    cells_of = np.split(np.argsort(tile_of, kind="stable"), np.bincount(tile_of, minlength=tiles).cumsum()[:-1])
    cells = {name: np.sort(np.concatenate([cells_of[tile] for tile in own])) for name, own in regions.items()}
    return {name: own for name, own in cells.items() if len(own)}


def _cell_data(domain: Domain, owner: Array, totals: list[int], properties: Properties, path: Path) -> dict[str, Array]:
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


def _zone(key: str, given: Any, tiles: Array, regions: dict[str, list[int]], projection: MapProjection | None) -> Zone:
    keys = ("region", "spacing") if isinstance(given, dict) and "region" in given else ("centre", "radius", "spacing")
    table = checked_table(key, given, keys, required=keys)
    with located(key):
        size = positive("spacing", table["spacing"])
        if "region" in table:
            (position,) = find_regions([str(table["region"])], regions)
            name = list(regions)[position] if position >= 0 else choice("region", table["region"], regions)
            return Zone(shapely.union_all(tiles[regions[name]]), size)
        if not isinstance(table["centre"], list | tuple | np.ndarray) or len(table["centre"]) != 2:
            raise InputError(f"centre must be two numbers, not {shown(table['centre'])}.")
        given_centre = np.array([[number("centre", value) for value in table["centre"]]])
        centre = projection(given_centre) if projection else given_centre
        circle = shapely.Point(centre[0]).buffer(positive("radius", table["radius"]))
        if not shapely.intersects(tiles, circle).any():
            hint = " The longitude comes first, and the radius is in kilometres." if projection else ""
            raise InputError(f"the circle about {given_centre[0].tolist()} lies outside the outline.{hint}")
        return Zone(circle, size)
