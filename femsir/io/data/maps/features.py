"""Reading the polygons of a map, with their properties: GeoJSON directly, and other formats through GDAL."""

import json
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyproj
import shapely

from femsir.arrays import Array
from femsir.errors import InputError, choice, located, warn
from femsir.io.data.containers import ARCHIVES, plainly_named, sidecars, unpacked
from femsir.io.text import extra, is_unicode, read_text, record_file

_THROUGH_GDAL = (".shp", ".gpkg", ".fgb", ".kml", ".topojson", ".gml", ".tab", ".mif", ".geojsonl", ".geojsons")
_FORMATS = (*_THROUGH_GDAL, ".geojson", ".json")
SUFFIXES = (*_FORMATS, *ARCHIVES)
_SIDECARS = {
    ".shp": (".shx", ".dbf", ".prj", ".cpg"),
    ".tab": (".dat", ".map", ".id"),
    ".mif": (".mid",),
    ".gml": (".xsd", ".gfs"),
    ".gpkg": (".gpkg-wal",),
}
# What GDAL reports of every KML placemark, whether the file has it or not.
_KML_STYLE = ("tessellate", "extrude", "visibility", "drawOrder", "altitudeMode", "icon", "timestamp", "begin", "end")


class Features(NamedTuple):
    """The features of a map, in the file's order and coordinates.

    Attributes:
        shapes: a MultiPolygon for each, which need not be valid. It is empty if the feature has no polygon.
        properties: by name, a value for each feature; None where it has none.
        system: the coordinate system, if the file names one.
    """

    shapes: Array
    properties: dict[str, list[Any]]
    system: pyproj.CRS | None


def read_features(path: Path, layer: str | None) -> Features:
    """The features in a file or an archive. Callers name the file, with `located`."""
    with unpacked(path, _FORMATS, layer) as file:
        if file != path and isinstance(layer, str) and layer.rpartition("/")[2] == file.stem:
            layer = None  # it has chosen the file in the archive
        if file.suffix.lower() in _THROUGH_GDAL:
            features = _read_with_gdal(file, layer, path)
        else:
            features = _read_json(file, layer, path)
    if shapely.is_empty(features.shapes).all():
        raise InputError("the file has no Polygon or MultiPolygon. Export the region as polygons.")
    if not (np.abs(shapely.get_coordinates(features.shapes)) < 1e100).all():
        raise InputError("some of the outline's coordinates are not finite numbers; export it again.")
    return features


def _coordinate_system(definition: Any) -> pyproj.CRS | None:
    try:
        return None if definition is None else pyproj.CRS(definition)
    except pyproj.exceptions.CRSError:
        raise InputError(f"its coordinate system, {definition!r:.60}, is unknown. Export it in WGS 84.") from None


def _warn_of_code_page(source: Path) -> None:
    warn(f"{source} is not UTF-8, and was read as Western European text. If its names look wrong, save it as UTF-8.")


def _read_json(file: Path, layer: str | None, source: Path) -> Features:
    document = _parsed(file)
    system: str | int | None
    match document:
        case {"type": "Topology"} | {"geometryType": str()}:  # TopoJSON, and Esri's JSON
            return _read_with_gdal(file, layer, source)
        case {"crs": {"properties": {"name": str(system)} | {"code": int(system)}}}:
            pass
        case _:
            system = None
    if layer is not None:
        raise InputError("layer applies to files that have layers, such as GeoPackage; remove it.")
    if not is_unicode(file):
        _warn_of_code_page(source)
    try:
        features = list(_geojson_features(document))
        shapes = [shapely.MultiPolygon(list(_geojson_polygons(geometry))) for geometry, _ in features]
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, OverflowError, shapely.errors.ShapelyError):
        raise InputError("this is not valid GeoJSON: each ring of a polygon needs a list of [x, y] points.") from None
    names = dict.fromkeys(name for _, properties in features for name in properties)
    columns = {name: [properties.get(name) for _, properties in features] for name in names}
    return Features(np.array(shapes, dtype=object), columns, _coordinate_system(system))


def _parsed(file: Path) -> Any:
    text = read_text(file, fallback="cp1252")
    try:
        return json.loads(text, strict=False)
    except json.JSONDecodeError as error:
        if not text.lstrip().startswith(("{", "[")):
            raise InputError(f"this is not GeoJSON, and its name ends in none of {' '.join(_THROUGH_GDAL)}.") from None
        raise InputError(f"line {error.lineno} is not valid JSON ({error.msg}). Export it again as GeoJSON.") from None
    except (RecursionError, ValueError):
        raise InputError("the JSON is nested too deeply, or has a number too long, to be an outline.") from None


def _type_of(item: Any) -> str:
    return str(item.get("type")).strip().casefold() if item else ""


def _geojson_features(item: Any) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Each feature's geometry and properties."""
    match _type_of(item):
        case "featurecollection":
            for member in item["features"]:
                yield from _geojson_features(member)
        case "feature":
            identifier = {"id": str(item["id"])} if "id" in item else {}
            yield item.get("geometry"), identifier | (item.get("properties") or {})
        case _:
            yield item, {}


def _geojson_polygons(geometry: Any) -> Iterator[shapely.Polygon]:
    """The polygons in a geometry. Rings need not be closed, and those too short to enclose anything are skipped."""
    match _type_of(geometry):
        case "polygon":
            rings = [np.array([point[:2] for point in ring], dtype=float) for ring in geometry["coordinates"] or []]
            if not all(np.isfinite(ring).all() for ring in rings):
                raise ValueError
            if rings and len(rings[0]) >= 3:
                yield shapely.Polygon(rings[0], [hole for hole in rings[1:] if len(hole) >= 3])
        case "multipolygon":
            for coordinates in geometry["coordinates"] or []:
                yield from _geojson_polygons({"type": "Polygon", "coordinates": coordinates})
        case "geometrycollection":
            for member in geometry["geometries"]:
                yield from _geojson_polygons(member)


def _read_with_gdal(file: Path, layer: str | None, source: Path) -> Features:
    """`source` is the file that the user named, which may be an archive that held this one."""
    suffix = file.suffix.lower()
    companions = {other.suffix.lower(): other for other in sidecars(file) if other.stem == file.stem}
    if file == source:
        for kind in _SIDECARS.get(suffix, ()):
            if kind in companions:
                record_file(companions[kind])
    if suffix == ".shp":
        _check_shapefile(file, companions)
    pyogrio = extra("pyogrio", f"{suffix} files")
    try:
        with plainly_named(file) as plain, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            options = {"layer": _polygon_layer(pyogrio, plain, layer), "force_2d": True}
            try:
                facts, _, geometries, values = pyogrio.raw.read(plain, **options)
            except UnicodeDecodeError:  # a Shapefile that wrongly says it is UTF-8
                facts, _, geometries, values = pyogrio.raw.read(plain, encoding="cp1252", **options)
                facts["encoding"] = None
            shapes = [_polygons_in(geometry) for geometry in shapely.from_wkb(geometries, on_invalid="fix")]
    except InputError:
        raise
    except Exception as error:  # GDAL's drivers raise whatever they trip over
        raise InputError(f"this cannot be read as a map ({error}). Check that it is what its suffix says.") from None

    columns = {name: column.tolist() for name, column in zip(facts["fields"], values, strict=True)}
    if suffix == ".kml":
        columns = {name: column for name, column in columns.items() if name not in _KML_STYLE}
    if suffix == ".shp":
        columns = _decoded(columns, facts["encoding"] == "UTF-8", source)
    return Features(np.array(shapes, dtype=object), columns, _coordinate_system(facts["crs"]))


def _check_shapefile(file: Path, companions: dict[str, Path]) -> None:
    if ".shx" not in companions:
        raise InputError(f"a Shapefile needs its index, {file.stem}.shx, beside it.")
    if ".dbf" not in companions:
        warn(f"{file.stem}.dbf is not beside {file.name}, so its features have no names and no properties.")
    with file.open("rb") as stream:
        declared_size = 2 * int.from_bytes(stream.read(28)[24:])
    if declared_size > file.stat().st_size:
        raise InputError("the file is cut short; copy or export it again.")


def _polygon_layer(pyogrio: Any, file: Path, layer: str | None) -> str | None:
    """The layer asked for, or else the only one that has polygons."""
    kinds = {name: kind for name, kind in pyogrio.list_layers(file) if kind}
    names = [name for name, kind in kinds.items() if re.search("Polygon|Surface|Unknown|Collection", kind)]
    if layer is not None:
        with located("layer"):
            return choice("layer", layer, names)
    if len(names) > 1:  # KML and TopoJSON do not say what their layers hold
        geometries = (shapely.from_wkb(pyogrio.raw.read(file, layer=name, columns=[])[2], "fix") for name in names)
        names = [name for name, found in zip(names, geometries, strict=True) if (shapely.area(found) > 0).any()]
    if len(names) > 1:
        raise InputError(f"the file has the layers {', '.join(names)}. Choose one, with the key layer.")
    return names[0] if names else None


def _polygons_in(geometry: Any) -> shapely.MultiPolygon:
    parts = shapely.get_parts(shapely.get_parts(geometry))  # a collection may hold MultiPolygons
    return shapely.MultiPolygon([part for part in parts if isinstance(part, shapely.Polygon)])


def _decoded(columns: dict[str, list[Any]], declared: bool, source: Path) -> dict[str, list[Any]]:
    """A Shapefile's properties. Text in no declared encoding was read as Latin-1, and is most often UTF-8."""
    texts = {*columns, *(value for column in columns.values() for value in column if isinstance(value, str))}
    accented = [text for text in texts if not text.isascii()]
    try:
        mended = {text: text.encode("latin-1").decode("utf-8") for text in accented}
    except UnicodeError:
        if not declared:
            _warn_of_code_page(source)
        return columns
    return {mended.get(name, name): [mended.get(value, value) for value in column] for name, column in columns.items()}
