"""How the time to read and mesh a map grows with its size: 300 districts, and then 3,000 with 500,000 vertices."""

import json
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import shapely

import femsir as fs


def write_districts(path: Path, count: int, vertices: int) -> None:
    """Voronoi cells of about a tenth of a degree, with winding borders."""
    side = 0.1 * count**0.5
    frame = shapely.box(0, 40, side, 40 + side)
    sites = np.random.default_rng(1).uniform(frame.bounds[:2], frame.bounds[2:], (count, 2))
    tiles = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(sites), extend_to=frame)) & frame
    tiles = shapely.segmentize(tiles, shapely.length(tiles).sum() / vertices)
    tiles = shapely.transform(tiles, lambda points: (points + 0.002 * np.sin(200 * points[:, ::-1])).round(6))
    features = [
        {"type": "Feature", "geometry": tile.__geo_interface__, "properties": {"name": f"d{k}", "population": 1000}}
        for k, tile in enumerate(tiles)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))


def main() -> None:
    warnings.simplefilter("ignore", fs.FemsirWarning)  # it advises simplifying the larger map
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "districts.geojson")
        seconds = []
        for count, vertices in ((30, 5000), (300, 50_000), (3000, 500_000)):  # the first loads the libraries
            write_districts(path, count, vertices)
            start = time.process_time()
            domain = fs.outline(path)
            seconds.append(time.process_time() - start)
            print(f"{count:,} districts, {vertices:,} vertices: {len(domain.volumes):,} cells in {seconds[-1]:.2f} s")
    print(f"ten times the map takes {seconds[2] / seconds[1]:.1f} times as long")


if __name__ == "__main__":
    main()
