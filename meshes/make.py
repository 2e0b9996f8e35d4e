"""Make the ready domains in this folder: python meshes/make.py"""

import csv
import json
import tempfile
from pathlib import Path

import numpy as np
import shapely

from femsir.cli import main

HERE = Path(__file__).parent

# Each of the demo's districts is the land that is nearer to one of these towns than to the others.
DISTRICT_TOWNS = (
    "Abidjan",
    "Abengourou",
    "Yamoussoukro",
    "Gagnoa",
    "San-Pédro",
    "Daloa",
    "Guiglo",
    "Man",
    "Bouaké",
    "Katiola",
    "Séguéla",
    "Bondoukou",
    "Bouna",
    "Korhogo",
    "Ferkessédougou",
    "Odienné",
)


def save(name: str, shapes: dict[str, shapely.Geometry], *options: str) -> None:
    """Mesh planar polygons as regions with these names."""
    features = [
        {"type": "Feature", "properties": {"name": title}, "geometry": shape.__geo_interface__}
        for title, shape in shapes.items()
    ]
    with tempfile.TemporaryDirectory() as folder:
        outline = Path(folder) / "outline.geojson"
        outline.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
        mesh(outline, name, "--coordinates", "planar", *options)


def mesh(outline: Path, name: str, *options: str) -> None:
    if code := main(["mesh", str(outline), "--out", str(HERE / name), "--quiet", *options]):
        raise SystemExit(code)


def island() -> dict[str, shapely.Geometry]:
    angles = np.linspace(0, 2 * np.pi, 120, endpoint=False)
    radii = 1 + 0.15 * np.cos(3 * angles) + 0.08 * np.sin(5 * angles)
    land = shapely.Polygon(radii[:, None] * np.stack([np.cos(angles), np.sin(angles)], axis=1))
    land -= shapely.Point(-0.3, 0.35).buffer(0.2, quad_segs=6)
    parts = {"west": (-2, -2, 0.1, 2), "north": (0.1, 0, 2, 2), "south": (0.1, -2, 2, 0)}
    return {name: land & shapely.box(*corners) for name, corners in parts.items()}


def save_districts() -> None:
    """Cut Côte d'Ivoire into the Voronoi cells of some towns, each with the people of all the towns in it."""
    (feature,) = json.loads((HERE / "cote_divoire.geojson").read_text(encoding="utf-8"))["features"]
    # Lagoons are filled in and the coast is simplified, since tiny cells would slow every run. Lengths are in degrees.
    land = shapely.geometry.shape(feature["geometry"]).buffer(0.1).buffer(-0.1).simplify(0.08)

    with (HERE / "cote_divoire_towns.csv").open(encoding="utf-8", newline="") as file:
        towns = list(csv.DictReader(file))  # the largest first
    names = [town["name"] for town in towns]
    places = np.array([(town["lon"], town["lat"]) for town in towns], float)
    populations = np.array([town["population"] for town in towns], int)

    # This near the equator, a degree of longitude is within 2% of a degree of latitude.
    centres = places[[names.index(name) for name in DISTRICT_TOWNS]]
    cells = shapely.voronoi_polygons(shapely.multipoints(centres), extend_to=land, ordered=True).geoms
    district_of_town = np.linalg.norm(places[:, None] - centres, axis=2).argmin(axis=1)

    features = []
    for number, (name, cell) in enumerate(zip(DISTRICT_TOWNS, cells, strict=True)):
        properties = {"name": name, "population": int(populations[district_of_town == number].sum())}
        shape = shapely.transform(cell & land, lambda points: points.round(5))
        features.append({"type": "Feature", "properties": properties, "geometry": shape.__geo_interface__})
    lines = ",\n".join(json.dumps(feature, ensure_ascii=False) for feature in features)
    text = f'{{"type": "FeatureCollection", "features": [\n{lines}\n]}}\n'
    (HERE / "cote_divoire_districts.geojson").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    save_districts()
    rooms = {
        "west": shapely.box(0, 0, 1, 1),
        "corridor": shapely.box(1, 0.4, 1.5, 0.6),
        "east": shapely.box(1.5, 0, 2.5, 1),
    }
    save("two_rooms.msh", rooms, "--spacing", "0.06", "--refine-region", "corridor", "0.03")
    save("island.msh", island(), "--spacing", "0.07")
    around_abidjan = ("--refine", "-4.0", "5.35", "30", "6")
    mesh(HERE / "cote_divoire.geojson", "cote_divoire.msh", "--spacing", "20", "--simplify", "4", *around_abidjan)
