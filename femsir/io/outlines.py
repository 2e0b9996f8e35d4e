"""Reading GeoJSON outlines."""

import json
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely

from femsir.arrays import Array
from femsir.errors import InputError, choice, located
from femsir.io.text import as_path, read_text
from femsir.space.domain import Domain, checked_order
from femsir.space.geography import MapProjection
from femsir.space.meshing import chosen_spacing, triangulate

SUFFIXES = (".geojson", ".json")


def outline(
    file: str | os.PathLike[str],
    *,
    spacing: float | None = None,
    cells: int | None = None,
    order: int = 2,
    coordinates: str | None = None,
) -> Domain:
    """The union of a GeoJSON file's polygons, meshed with triangles.

    Longitudes and latitudes are projected to kilometres, keeping areas.

    Args:
        file: the outline. It may have holes, islands and several features.
        spacing: the length of a triangle's side.
        cells: how many triangle sides span the longer extent, in place of `spacing`; by default 64.
        order: of the elements, 1 or 2.
        coordinates: "lonlat" or "planar". By default "lonlat", unless the numbers are too large for degrees.
    """
    path, order = as_path(file), checked_order(order)
    with located(path):
        polygons = _read(read_text(path, fallback="cp1252"))
        corners = np.concatenate([ring for polygon in polygons for ring in polygon])
        if coordinates is None:
            coordinates = "lonlat" if (np.abs(corners) <= [360, 90]).all() else "planar"
        projection = None
        if choice("coordinates", coordinates, ("lonlat", "planar")) == "lonlat":
            projection = MapProjection(corners)
            polygons = [[projection(_followed(ring)) for ring in polygon] for polygon in polygons]
        shapes = [shapely.Polygon(polygon[0], polygon[1:]) for polygon in polygons]
        region = shapely.union_all(shapely.make_valid(shapes, method="structure", keep_collapsed=False))
        if region.area == 0:
            raise InputError("the polygons enclose no area.")
        left, bottom, right, top = region.bounds
        span = max(right - left, top - bottom)
        with located(projection and f"read as degrees, the outline is {span:,.0f} km across"):
            size = chosen_spacing(spacing, 64 if spacing is cells is None else cells, span, region.area, order)
        return triangulate(region, size, order, projection)


def _followed(ring: Array) -> Array:
    """A ring with points added along its long sides, which are straight in degrees but not on the map."""
    unwrapped = np.stack([np.unwrap(ring[:, 0], period=360), ring[:, 1]], axis=1)
    if np.abs(np.diff(unwrapped, axis=0)).max() <= 0.5:
        return ring
    return shapely.get_coordinates(shapely.segmentize(shapely.LineString(unwrapped), 0.5))


def _read(text: str) -> list[list[Array]]:
    """Each polygon as its rings: the outer one, then the holes."""
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno} is not valid JSON ({error.msg}). Export it again as GeoJSON.") from None
    except RecursionError:
        raise InputError("the JSON is nested too deeply to be an outline.") from None
    try:
        polygons = [[np.array([p[:2] for p in ring], dtype=float) for ring in rings] for rings in _polygons(document)]
        sound = all(len(r) >= 3 and r.shape[1] == 2 and np.isfinite(r).all() for p in polygons for r in p)
    except (KeyError, TypeError, ValueError, IndexError, AttributeError):
        sound = False
    if not sound:
        raise InputError("this is not valid GeoJSON: each ring of a polygon needs three or more [x, y] points.")
    if not any(polygons):
        raise InputError("the file has no Polygon or MultiPolygon. Export the region as GeoJSON polygons.")
    return [polygon for polygon in polygons if polygon]


def _polygons(item: Any) -> Iterator[Any]:
    match item and item.get("type"):
        case "Polygon":
            yield item["coordinates"]
        case "MultiPolygon":
            yield from item["coordinates"]
        case "Feature":
            yield from _polygons(item["geometry"])
        case "FeatureCollection" | "GeometryCollection" as kind:
            for member in item["features" if kind == "FeatureCollection" else "geometries"]:
                yield from _polygons(member)
