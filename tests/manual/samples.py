"""Stand-ins for the reader's own files, which scenarios in the manual name."""

import json
import shutil

import numpy as np
import openpyxl
import rasterio
from rasterio.features import rasterize

from tests.support import ROOT

DISTRICTS = ROOT / "meshes" / "cote_divoire_districts.geojson"


def write_those_named(text, folder):
    writers = {
        "districts.geojson": lambda path: shutil.copy(DISTRICTS, path),
        "census.xlsx": _write_census,
        "coverage.csv": _write_coverage,
        "settlements.tif": _write_settlements,
    }
    for name, write in writers.items():
        if f'"{name}"' in text and not (folder / name).exists():
            write(folder / name)


def _features():
    return json.loads(DISTRICTS.read_text(encoding="utf-8"))["features"]


def _write_census(path):
    book = openpyxl.Workbook()
    book.active.append(["district", "population"])
    for feature in _features():
        book.active.append([feature["properties"]["name"], feature["properties"]["population"]])
    book.save(path)


def _write_coverage(path):
    rows = [f"{feature['properties']['name']},0.4" for feature in _features()]
    path.write_text("\n".join(["district,share", *rows]), encoding="utf-8")


def _write_settlements(path):
    """Pixels of a tenth of a degree, with people in those whose centres are in a district."""
    shapes = [feature["geometry"] for feature in _features()]
    transform = rasterio.Affine(0.1, 0, -9, 0, -0.1, 11)
    people = rasterize(shapes, (70, 70), transform=transform).astype(np.float32)
    with rasterio.open(path, "w", "GTiff", 70, 70, 1, crs="EPSG:4326", transform=transform, dtype="float32") as file:
        file.write(people, 1)
