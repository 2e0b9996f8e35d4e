"""Small maps and rasters, written to files, and what a model makes of them."""

import json

import numpy as np
import pyproj
import rasterio
import shapely

import femsir as fs

# The border of the first runs past the corner where the other two meet.
DISTRICTS = {
    "Vallée d'Or": shapely.box(10, 50, 11, 52),
    "Saint-Jean (Nord)": shapely.box(11, 50.7, 13, 52),
    "south": shapely.box(11, 50, 13, 50.7),
}


def write_map(path, features, system=None):
    """GeoJSON of pairs of a shape, which may be None, and its properties."""
    members = [
        {"type": "Feature", "geometry": None if shape is None else shape.__geo_interface__, "properties": properties}
        for shape, properties in features
    ]
    crs = {"crs": {"type": "name", "properties": {"name": system}}} if system else {}
    path.write_text(json.dumps({"type": "FeatureCollection", "features": members, **crs}))
    return path


def write_named(path, shapes, system=None):
    """A map of named shapes, with 1, 2, 3, ... people."""
    numbered = enumerate(shapes.items(), 1)
    return write_map(path, [(shape, {"code": "x", "NOM": name, "people": k}) for k, (name, shape) in numbered], system)


def write_row(path, **columns):
    """A map of squares of one degree in a row, with these properties."""
    records = [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]
    return write_map(path, [(shapely.box(30 + k, 0, 31 + k, 1), record) for k, record in enumerate(records)])


def write_raster(path, values, west, north, size, crs="EPSG:4326", nodata=None, driver="GTiff"):
    transform = rasterio.Affine(size, 0, west, 0, -size, north)
    with rasterio.open(path, "w", driver, *values.shape[::-1], 1, crs, transform, values.dtype, nodata) as file:
        file.write(values, 1)
    return path


def reprojected(shapes, system, source="EPSG:4326"):
    convert = pyproj.Transformer.from_crs(source, system, always_xy=True).transform
    return shapely.transform(shapes, convert, interleaved=False)


def voronoi_tiles(rng, count, frame):
    low, high = np.reshape(frame.bounds, (2, 2))
    sites = shapely.multipoints(rng.uniform(low, high, (count, 2)))
    return shapely.get_parts(shapely.voronoi_polygons(sites, extend_to=frame)) & frame


def square_kilometres(shape):
    return abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shape.segmentize(0.01))[0]) / 1e6


def measures(domain):
    return {name: domain.volumes[cells].sum() for name, cells in domain.regions.items()}


def wall_length(domain):
    return np.linalg.norm(domain.walls.normals, axis=1).sum()


def populated(domain, initial, **fields):
    return fs.Model(domain, {"S": fs.Compartment(initial=initial)}, fields=fields)


def people(model):
    """Each region's head count at time 0, as the limit starts from it; the whole domain's if it has none."""
    domain = model.domain
    at_nodes = model.compiled.start.total * model.compiled.discretisation.initial[0] * domain.weights
    if not domain.regions:
        return at_nodes.sum()
    return {name: at_nodes[np.isin(domain.node_cells, cells)].sum() for name, cells in domain.regions.items()}


AREAS = {name: square_kilometres(shape) for name, shape in DISTRICTS.items()}
