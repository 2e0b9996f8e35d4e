"""Make the ready domains in this folder: python meshes/make.py"""

import json
import tempfile
from pathlib import Path

import numpy as np
import shapely

from femsir.cli import main

HERE = Path(__file__).parent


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


if __name__ == "__main__":
    rooms = {
        "west": shapely.box(0, 0, 1, 1),
        "corridor": shapely.box(1, 0.4, 1.5, 0.6),
        "east": shapely.box(1.5, 0, 2.5, 1),
    }
    save("two_rooms.msh", rooms, "--spacing", "0.06", "--refine-region", "corridor", "0.03")
    save("island.msh", island(), "--spacing", "0.07")
    around_abidjan = ("--refine", "-4.0", "5.35", "30", "6")
    mesh(HERE / "cote_divoire.geojson", "cote_divoire.msh", "--spacing", "20", "--simplify", "4", *around_abidjan)
