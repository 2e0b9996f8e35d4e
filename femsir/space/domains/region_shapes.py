"""The regions of a plane domain as polygons again."""

from typing import Any

import numpy as np
import shapely

from femsir.errors import InputError
from femsir.space.domains.domain import Domain

_GRID = 1e-7  # degrees, or about a centimetre


def region_shapes(domain: Domain) -> dict[str, Any]:
    """A valid MultiPolygon for each region, as GeoJSON wants it.

    It is in degrees if the domain is geographic, and cut at the 180th meridian. Its outer rings run anticlockwise, and
    neighbours have the same points along their border.
    """
    drawing = domain.linear.drawing
    cells = shapely.polygons(drawing.points[drawing.cells, :2])
    shapes = {}
    for name, own in domain.regions.items():
        shape = shapely.make_valid(shapely.coverage_union_all(cells[own]))
        if domain.map_projection:
            shape = _in_degrees(shape, domain.map_projection, name)
        parts = shapely.get_parts(shapely.get_parts(shape))
        polygons = parts[(shapely.get_type_id(parts) == shapely.GeometryType.POLYGON) & ~shapely.is_empty(parts)]
        shapes[name] = shapely.orient_polygons(shapely.MultiPolygon(list(polygons)))
    return shapes


def _in_degrees(shape: Any, projection: Any, name: str) -> Any:
    unwrapped = shapely.transform(shape, lambda points: projection.unwrapped(projection.inverse(points)))
    for ring in shapely.get_rings(shapely.get_parts(unwrapped)):
        if np.abs(np.diff(shapely.get_coordinates(ring)[:, 0])).max() > 180:
            raise InputError(f"{name} lies around a pole or beyond one, where longitudes make no polygon.")
    valid = shapely.make_valid(unwrapped, method="structure", keep_collapsed=False)
    pieces = []
    for turn in (-360, 0, 360):
        shifted = shapely.transform(valid, lambda points, turn=turn: points + np.array([turn, 0]))
        pieces.append(shapely.intersection(shifted, shapely.box(-180, -90, 180, 90)))
    return shapely.set_precision(shapely.union_all(pieces), _GRID)
