"""The child process of `viewer`: a pyvista scene of one field, or of the individuals, over time."""

import json
import sys
from pathlib import Path
from typing import Any, cast

import numpy as np
import pyvista
from matplotlib.colors import LogNorm
from PIL import Image

from femsir.io.files import replacing
from femsir.io.store.results import sorted_views
from femsir.io.store.stored import Results, load_results
from femsir.plotting.maps import COLOURS, colour_scale, head_count
from femsir.plotting.viewer import DRAWS, NO_SCREEN

_MOST_FRAMES = 200  # in a GIF, and among those that set the colour scale


class Scene:
    """Attributes: `times`, and `frames`, an even choice among them."""

    def __init__(self, plotter: Any, results: Results, field: str, individuals: bool) -> None:
        self._plotter, self._field, self._domain = plotter, field, results.domain
        self._view = cast(Any, results.runs if individuals else results.limit)
        self._draw = self._draw_individuals if individuals else self._draw_field
        self.times = self._view.times
        self.frames = np.unique(np.linspace(0, len(self.times) - 1, _MOST_FRAMES).round().astype(int))
        if not individuals:
            views = sorted_views(tuple(results))
            people = head_count(views) if field in views.model._names else None
            self._scale, self._title = people or 1, f"{field} (density of people)" if people else field
            values = self._scale * np.array([self._view._frame(frame)[field] for frame in self.frames])
            self._norm = colour_scale(self._domain, values)

        # A graph over a line is drawn half as high as the line is long.
        box = np.pad(self._domain.bounds, ((0, 3 - self._domain.dimension), (0, 0)))
        if self._domain.dimension == 1:
            box[1, 1] = self._domain.lengths[0] / 2
        if self._domain.dimension != 2 or individuals:
            plotter.add_mesh(pyvista.Box(box.ravel()).outline(), color="grey")
        if self._domain.dimension < 3:
            plotter.enable_parallel_projection()
            plotter.enable_image_style()
        (plotter.view_isometric if self._domain.dimension == 3 else plotter.view_xy)(render=False)
        plotter.reset_camera(bounds=box.ravel(), render=False)
        plotter.camera.zoom(0.85 if self._domain.dimension == 3 else 1)

    def show(self, frame: int) -> None:
        self._draw(self.times[frame])
        self._plotter.add_text(f"{self._field}, t = {self.times[frame]:g}", name="time", font_size=12)

    def add_slider(self, frame: int) -> Any:
        def move(time: float) -> None:
            self.show(int(np.abs(self.times - time).argmin()))

        ends = self.times[[0, -1]].tolist()
        return self._plotter.add_slider_widget(
            move, ends, self.times[frame], "time", (0.35, 0.93), (0.8, 0.93), style=None, interaction_event="always"
        )

    def _draw_field(self, time: float) -> None:
        grid, (low, high) = self._view.to_pyvista(time), (self._norm.vmin or 0, self._norm.vmax or 1)
        grid.point_data["shown"] = np.maximum(self._scale * grid.point_data[self._field], low)
        if self._domain.dimension == 1:
            grid = grid.warp_by_scalar("shown", self._domain.lengths[0] / 2 / high, normal=(0, 1, 0))
        elif self._domain.dimension == 3:
            grid = grid.slice_orthogonal().combine()
        bar = {"title": f"{self._title}\n", "fmt": "%.0f" if high >= 1000 and low == 0 else "%.3g"}
        self._plotter.add_mesh(
            grid,
            name="data",
            scalars="shown",
            cmap="copper_r" if self._domain.dimension == 1 else COLOURS,
            clim=(low, high),
            log_scale=isinstance(self._norm, LogNorm),
            lighting=False,
            line_width=4,
            reset_camera=False,
            render=False,
            scalar_bar_args=bar | {"position_x": 0.2, "position_y": 0.02},
        )

    def _draw_individuals(self, time: float) -> None:
        cloud = self._view.to_pyvista(time)
        chosen = cloud.point_data["compartment"] == self._view.model._names.index(self._field)
        if self._domain.dimension == 1:
            cloud.points[:, 1] = np.random.default_rng(0).random(len(chosen)) * self._domain.lengths[0] / 2
        if self._domain.dimension < 3:  # bring the chosen to the front
            cloud.points[:, 2] = 1e-3 * self._domain.diameter * chosen
        colours = np.where(chosen[:, None], [181, 39, 29, 255], [170, 170, 170, 90]).astype(np.uint8)
        self._plotter.add_mesh(
            cloud,
            name="data",
            scalars=colours,
            rgba=True,
            point_size=2,
            lighting=False,
            reset_camera=False,
            render=False,
        )


def main(folder: str, field: str, frame: int, individuals: bool, save: str | None) -> None:
    trial = pyvista.Plotter(off_screen=True, window_size=[32, 32])
    trial.screenshot(return_img=True)
    headless = any(kind in trial.render_window.GetClassName() for kind in ("EGL", "OSOpenGL"))
    trial.close()
    print(NO_SCREEN if headless and not save else DRAWS, flush=True)
    if headless and not save:
        return

    plotter = pyvista.Plotter(off_screen=bool(save), window_size=[900, 760], title=f"femsir: {folder}")
    scene = Scene(plotter, load_results(folder), field, individuals)
    scene.show(frame)
    if not save:
        if len(scene.times) > 1:
            scene.add_slider(frame)
        plotter.show()
        return
    animated, pictures = save.lower().endswith(".gif"), []
    for shown in scene.frames if animated else [frame]:
        scene.show(shown)
        plotter.render()
        pictures.append(Image.fromarray(plotter.screenshot(return_img=True)))
    options = {"save_all": True, "append_images": pictures[1:], "duration": max(4000 // len(pictures), 50), "loop": 0}
    with replacing(Path(save)) as temporary:
        pictures[0].save(temporary, "GIF" if animated else "PNG", **options if animated else {})


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
