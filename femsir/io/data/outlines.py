"""Domains from the outlines of a map."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import shapely

from femsir.arrays import Array
from femsir.errors import InputError, choice, located, number, positive, shown
from femsir.io.data.maps.claims import cell_data, cells_of_regions, claims_of, warn_of_cracks
from femsir.io.data.maps.features import read_features
from femsir.io.data.maps.placing import tiled_on_the_map
from femsir.io.data.maps.properties import Properties
from femsir.io.keys import checked_table
from femsir.io.text import as_path
from femsir.space.data.names import find_regions
from femsir.space.domains.domain import Domain
from femsir.space.domains.geography import MapProjection
from femsir.space.domains.simplices import Simplices
from femsir.space.domains.sizes import checked_order
from femsir.space.meshing import borders
from femsir.space.meshing.triangulation import Zone, chosen_spacing, triangles

_DEFAULT_CELLS = 64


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

    Example:
        >>> import femsir as fs
        >>> country = fs.outline("meshes/cote_divoire_districts.geojson", spacing=100, simplify=30, order=1)
        >>> len(country.regions)
        16
    """
    path = as_path(file)
    order = checked_order(order)
    with located(path):
        if not isinstance(refine, list | tuple):
            raise InputError(f"refine must be a list of tables, not {shown(refine)}.")
        simplify = number("simplify", simplify, least=0)
        features = read_features(path, layer)
        properties = Properties(features.properties, len(features.shapes), names, path)
        tiling, projection = tiled_on_the_map(features, coordinates)
        tiles, cracks = borders.without_cracks(tiling.tiles, simplify)
        if simplify:
            present = ~shapely.is_empty(tiles)
            tiles[present] = shapely.coverage_simplify(tiles[present], simplify)
        claims = claims_of(tiles, tiling.sharers, properties, path)
        warn_of_cracks(cracks, claims.owner, properties, path, " km" if projection else "")

        zones = [_zone(f"refine[{k}]", table, tiles, claims.regions, projection) for k, table in enumerate(refine)]
        span = borders.longer_side(tiles)
        if spacing is None and cells is None:
            cells = _DEFAULT_CELLS
        with located(projection and f"read as degrees, the outline is {span:,.0f} km across"):
            size = chosen_spacing(spacing, cells, span, shapely.area(tiles).sum(), order)
            vertices, corners, tile_of = triangles(tiles, size, order, zones)
    regions = cells_of_regions(claims.regions, tile_of, len(tiles))
    domain = Simplices(vertices, corners, order, projection).with_regions(regions)
    domain.cell_data = cell_data(domain, claims.owner[tile_of], claims.totals, properties, path)
    return domain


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
