"""Domains from the outlines of a map."""

import numbers
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyproj
import shapely

from femsir.arrays import Array
from femsir.errors import InputError, choice, located, number, positive, shown, warn
from femsir.io.data.features import Map, read_map
from femsir.io.keys import checked_table
from femsir.io.text import as_path
from femsir.space.domains.domain import Domain, checked_order
from femsir.space.domains.geography import MapProjection, are_degrees
from femsir.space.domains.simplices import Simplices
from femsir.space.meshing.borders import Polygon, faces_of
from femsir.space.meshing.triangulation import Zone, chosen_spacing, triangles

_NAME = re.compile(r"name|nom|^adm\d_[a-z]{2}$|district|region|province|county|label|title", re.IGNORECASE)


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
        file: GeoJSON; or a Shapefile or a GeoPackage, with the extra ``femsir[geo]``.
        spacing: the length of a triangle's side.
        cells: how many triangle sides span the longer extent, in place of `spacing`; by default 64.
        order: of the elements, 1 or 2.
        coordinates: "lonlat" or "planar". By default the file's own coordinate system decides; if it names
            none, "lonlat" unless the numbers are too large for degrees.
        names: the property that names the features. By default, one that is called "name" or the like.
        layer: which one to read, in a file that has several.
        refine: where to use a smaller spacing: ``{"centre": (x, y), "radius": r, "spacing": h}``, with the
            centre in degrees on a geographic map, or ``{"region": name, "spacing": h}``.
        simplify: drop the borders' details of about this size and less.
    """
    path, order = as_path(file), checked_order(order)
    with located(path):
        found = read_map(path, layer)
        features, projection = _on_the_map(found, coordinates)
        faces, cover = faces_of(features, projection)
        if number("simplify", simplify, least=0):
            faces = shapely.coverage_simplify(faces, simplify)
        titles = _titles(found.properties, names)
        members = {title: cover[np.isin(cover[:, 0], which), 1] for title, which in titles.items()}

        left, bottom, right, top = shapely.total_bounds(faces)
        span, area = max(right - left, top - bottom), shapely.area(faces).sum()
        if not isinstance(refine, list | tuple):
            raise InputError(f"refine must be a list of tables, not {shown(refine)}.")
        finer = [_zone(f"refine[{k}]", table, faces, members, projection) for k, table in enumerate(refine)]
        with located(projection and f"read as degrees, the outline is {span:,.0f} km across"):
            size = chosen_spacing(spacing, 64 if spacing is cells is None else cells, span, area, order)
            vertices, corners, face = triangles(faces, size, order, finer)
    domain = Simplices(vertices, corners, order, projection)
    domain.regions = {title: np.flatnonzero(np.isin(face, own)) for title, own in members.items() if len(own)}
    domain.cell_data = {name: values[face] for name, values in _numbers(found.properties, faces, cover).items()}
    return domain


def _on_the_map(found: Map, coordinates: str | None) -> tuple[list[list[Polygon]], MapProjection | None]:
    """The features in degrees, and their projection; or as they are, if they are planar."""
    features, system = found.features, found.system
    if coordinates is not None and choice("coordinates", coordinates, ("lonlat", "planar")) == "planar":
        return features, None
    if system is not None and system.is_projected and coordinates is None:
        convert = pyproj.Transformer.from_crs(system, "EPSG:4326", always_xy=True).transform
        features = [[[np.stack(convert(*ring.T), axis=1) for ring in rings] for rings in parts] for parts in features]
    corners = np.concatenate([ring for parts in features for rings in parts for ring in rings])
    if coordinates is None and not (system and (system.is_projected or system.is_geographic)):
        if system is None and are_degrees(corners):
            return features, MapProjection.around(corners)
        if system is None and are_degrees(corners[:, ::-1]) and np.abs(corners[:, 1]).min() > 45:
            warn(
                f"the outline's point {corners[0].tolist()} may be a latitude and a longitude, swapped: a map needs "
                'the longitude first. It is read as planar; say coordinates = "planar" if that is right.'
            )
        return features, None
    return features, MapProjection.around(corners)


def _titles(properties: list[dict[str, Any]], key: str | None) -> dict[str, list[int]]:
    """The features that bear each name."""

    def values(name: str) -> list[str]:
        given = [told.get(name) for told in properties]
        return ["" if value is None or value != value else " ".join(str(value).split()) for value in given]

    known = list(dict.fromkeys(name for told in properties for name in told))
    if key is None:
        textual = [name for name in known if any(isinstance(told.get(name), str) for told in properties)]
        likely = [name for name in textual if _NAME.search(name)] or (textual if len(properties) > 1 else [])
        if not likely:
            return {}
        key = max(likely, key=lambda name: (name.casefold() == "name", len(set(values(name)) - {""})))
    with located("names"):
        given = values(choice("property", key, known))
    titles: dict[str, list[int]] = {}
    for k, title in enumerate(given):
        titles.setdefault(title or f"feature {k}", []).append(k)
    return titles


def _numbers(properties: list[dict[str, Any]], faces: Array, cover: Array) -> dict[str, Array]:
    """By face: the area of its feature, and the numeric properties. Where features overlap, the smallest counts."""
    areas = np.bincount(cover[:, 0], shapely.area(faces)[cover[:, 1]], len(properties))
    ranked = cover[np.lexsort([areas[cover[:, 0]], cover[:, 1]])]
    owner = ranked[np.unique(ranked[:, 1], return_index=True)[1], 0]
    columns = {}
    for name in dict.fromkeys(name for told in properties for name in told):
        given = [told.get(name) for told in properties]
        if all(value is None or (isinstance(value, numbers.Real) and not abs(value) > 1e300) for value in given):  # type: ignore[operator]
            columns[name] = np.array(given, dtype=float)[owner]
    columns = {name: values for name, values in columns.items() if np.isfinite(values).any()}
    return columns | {"feature_area": areas[owner]} if columns else {}


def _zone(key: str, given: Any, faces: Array, members: dict[str, Array], projection: MapProjection | None) -> Zone:
    keys = ("region", "spacing") if isinstance(given, dict) and "region" in given else ("centre", "radius", "spacing")
    table = checked_table(key, given, keys, required=keys)
    with located(key):
        size = positive("spacing", table["spacing"])
        if "region" in table:
            return shapely.union_all(faces[members[choice("region", table["region"], members)]]), size
        if not isinstance(table["centre"], list | tuple | np.ndarray) or len(table["centre"]) != 2:
            raise InputError(f"centre must be two numbers, not {shown(table['centre'])}.")
        centre = np.array([[number("centre", value) for value in table["centre"]]])
        zone = shapely.Point((projection(centre) if projection else centre)[0]).buffer(
            positive("radius", table["radius"])
        )
        if not shapely.intersects(faces, zone).any():
            hint = " The longitude comes first, and the radius is in kilometres." if projection else ""
            raise InputError(f"the circle about {centre[0].tolist()} lies outside the outline.{hint}")
        return zone, size
