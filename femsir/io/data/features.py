"""Reading the polygons of a map, with their properties: GeoJSON, and other formats through pyogrio."""

import json
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyproj
import shapely

from femsir.errors import InputError, choice, located, warn
from femsir.io.text import check_file, extra, read_text
from femsir.space.meshing.borders import Polygon

_THROUGH_GDAL = (".shp", ".gpkg", ".zip", ".fgb")
SUFFIXES = (".geojson", ".json", *_THROUGH_GDAL)


class Map(NamedTuple):
    """Each feature's polygons and properties, and the coordinate system if the file names one."""

    features: list[list[Polygon]]
    properties: list[dict[str, Any]]
    system: pyproj.CRS | None


def read_map(path: Path, layer: str | None) -> Map:
    if path.suffix.lower() in _THROUGH_GDAL:
        document, system = _through_gdal(path, layer)
    elif layer is not None:
        raise InputError("layer applies to files that have layers, such as GeoPackage; remove it.")
    else:
        document, system = _json(path)
    try:
        found = [([_closed(rings) for rings in _polygons(shape) if rings], told) for shape, told in _features(document)]
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, OverflowError):
        raise InputError(
            "this is not valid GeoJSON: each ring of a polygon needs three or more [x, y] points."
        ) from None
    if not (found := [feature for feature in found if feature[0]]):
        raise InputError("the file has no Polygon or MultiPolygon. Export the region as GeoJSON polygons.")
    try:
        crs = None if system is None else pyproj.CRS(system)
    except pyproj.exceptions.CRSError:
        raise InputError(f"its coordinate system, {system!r:.60}, is unknown. Export it in WGS 84.") from None
    return Map([polygons for polygons, _ in found], [told for _, told in found], crs)


def _json(path: Path) -> tuple[Any, str | None]:
    text, guessed = read_text(path, fallback="cp1252"), False
    try:
        read_text(path)
    except InputError:
        guessed = True
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno} is not valid JSON ({error.msg}). Export it again as GeoJSON.") from None
    except (RecursionError, ValueError):
        raise InputError("the JSON is nested too deeply, or has a number too long, to be an outline.") from None
    if guessed:
        warn(f"{path} is not UTF-8, and was read as Western European text. If its names look wrong, save it as UTF-8.")
    match document:
        case {"type": "Topology"}:
            raise InputError("this is TopoJSON. Convert it to GeoJSON.")
        case {"crs": {"properties": {"name": str(system)}}}:
            return document, system
    return document, None


def _through_gdal(path: Path, layer: str | None) -> tuple[Any, str | None]:
    check_file(path)
    pyogrio = extra("pyogrio", f"{path.suffix} files")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            layers = pyogrio.list_layers(path.resolve())
            names = [name for name, kind in layers if kind and re.search("Polygon|Unknown|Collection", kind)]
            if layer is None and len(names) > 1:
                raise InputError(f"the file has the layers {', '.join(names)}. Choose one, with the key layer.")
            with located("layer"):
                chosen = choice("layer", layer, names) if layer is not None else next(iter(names), None)
            facts, _, shapes, columns = pyogrio.raw.read(path.resolve(), layer=chosen, force_2d=True)
            shapes = shapely.to_geojson(shapely.from_wkb(shapes))
    except InputError:
        raise
    except Exception as error:
        beside = " A Shapefile needs its .shx and .dbf files beside it." if path.suffix.lower() == ".shp" else ""
        raise InputError(f"this cannot be read as a map ({error}). Check that the file is whole.{beside}") from None
    if path.suffix.lower() == ".shp" and 2 * int.from_bytes(path.read_bytes()[24:28]) > path.stat().st_size:
        raise InputError("the file is cut short; copy or export it again.")
    columns = dict(zip(facts["fields"], (column.tolist() for column in columns), strict=True))
    features = [
        {
            "type": "Feature",
            "geometry": shape and json.loads(shape),
            "properties": {n: c[k] for n, c in columns.items()},
        }
        for k, shape in enumerate(shapes)
    ]
    return {"type": "FeatureCollection", "features": features}, facts["crs"]


def _features(item: Any) -> Iterator[tuple[Any, dict[str, Any]]]:
    match item and item.get("type"):
        case "FeatureCollection":
            for member in item["features"]:
                yield from _features(member)
        case "Feature":
            yield item["geometry"], ({"id": str(item["id"])} if "id" in item else {}) | (item.get("properties") or {})
        case _:
            yield item, {}


def _polygons(geometry: Any) -> Iterator[Any]:
    match geometry and geometry.get("type"):
        case "Polygon":
            yield geometry["coordinates"]
        case "MultiPolygon":
            yield from geometry["coordinates"]
        case "GeometryCollection":
            for member in geometry["geometries"]:
                yield from _polygons(member)


def _closed(rings: Any) -> Polygon:
    polygon = [np.array([point[:2] for point in ring], dtype=float) for ring in rings]
    if not all(len(ring) >= 3 and ring.shape[1] == 2 and (np.abs(ring) < 1e100).all() for ring in polygon):
        raise ValueError
    return [
        np.concatenate([ring, ring[:1]]) if len(ring) == 3 or (ring[0] != ring[-1]).any() else ring for ring in polygon
    ]
