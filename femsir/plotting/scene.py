"""The child process of `viewer`: a pyvista scene of one field, or of the individuals, over time."""

import json
import sys
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from matplotlib.colors import LogNorm
from PIL import Image

from femsir.io.files import replacing
from femsir.io.store.stored import load_results
from femsir.model.run import frame_at
from femsir.plotting import style
from femsir.plotting.mapping.maps import colour_scale, shown_individuals
from femsir.plotting.viewer import DRAWS, NO_SCREEN
from femsir.plotting.views import Views
from femsir.space.domains.domain import padded_to_3d

_MOST_FRAMES = 200  # in a GIF, and among those that set the colour scale
_MEMBER = (181, 39, 29, 255)  # red, green, blue and opacity
_OTHER = (170, 170, 170, 90)
_MESH_OPTIONS = {"name": "data", "lighting": False, "reset_camera": False, "render": False}


class Scene(ABC):
    """One result of a folder, shown at one output time after another.

    Attributes:
        times: the output times.
        frames: an even choice among them.
    """

    def __init__(self, plotter: Any, views: Views, result: Any, name: str) -> None:
        self._plotter = plotter
        self._views = views
        self._result = result
        self._name = name
        self._domain = views.model.domain
        self._graph_height = self._domain.lengths[0] / 2  # of a graph over a line
        self.times = result.times
        self.frames = np.unique(np.linspace(0, len(self.times) - 1, _MOST_FRAMES).round().astype(int))

    @abstractmethod
    def _draw(self, time: float) -> None:
        """Replace the mesh that is named "data"."""

    def set_stage(self, with_outline: bool) -> None:
        """Point the camera at the domain."""
        plotter = self._plotter
        dimension = self._domain.dimension
        box = np.pad(self._domain.bounds, ((0, 3 - dimension), (0, 0)))
        if dimension == 1:
            box[1, 1] = self._graph_height
        if with_outline:
            plotter.add_mesh(pyvista.Box(box.ravel()).outline(), color="grey")
        if dimension == 3:
            plotter.view_isometric(render=False)
        else:
            plotter.enable_parallel_projection()
            plotter.enable_image_style()
            plotter.view_xy(render=False)
        plotter.reset_camera(bounds=box.ravel(), render=False)
        plotter.camera.zoom(0.85 if dimension == 3 else 1)

    def show(self, frame: int) -> None:
        time = self.times[frame]
        self._draw(time)
        self._plotter.add_text(f"{self._name}, {self._views.moment(time)}", name="time", font_size=12)

    def add_slider(self, frame: int) -> Any:
        def move(time: float) -> None:
            self.show(int(np.abs(self.times - time).argmin()))

        ends = self.times[[0, -1]].tolist()
        return self._plotter.add_slider_widget(
            move, ends, self.times[frame], "time", (0.35, 0.93), (0.8, 0.93), style=None, interaction_event="always"
        )


class FieldScene(Scene):
    """One of the limit's fields: a graph in 1D, a map in 2D, and three slices in 3D."""

    def __init__(self, plotter: Any, views: Views, name: str) -> None:
        super().__init__(plotter, views, views.limit, name)
        counts_people = views.population and name in views.model.densities
        self._scale = views.scale if counts_people else 1
        self._title = f"{name} (density of people)" if counts_people else name
        values = self._scale * np.array([self._result.frame(frame)[name] for frame in self.frames])
        self._norm = colour_scale(self._domain, values)

    def _draw(self, time: float) -> None:
        low = self._norm.vmin or 0
        high = self._norm.vmax or 1
        grid = self._result.to_pyvista(time)
        grid.point_data["shown"] = np.maximum(self._scale * grid.point_data[self._name], low)
        if self._domain.dimension == 1:
            grid = grid.warp_by_scalar("shown", self._graph_height / high, normal=(0, 1, 0))
        elif self._domain.dimension == 3:
            grid = grid.slice_orthogonal().combine()
        number_format = "%.0f" if high >= 1000 and low == 0 else "%.3g"
        self._plotter.add_mesh(
            grid,
            scalars="shown",
            cmap="copper_r" if self._domain.dimension == 1 else style.DENSITY_COLOURS,
            clim=(low, high),
            log_scale=isinstance(self._norm, LogNorm),
            line_width=4,
            scalar_bar_args={"title": f"{self._title}\n", "fmt": number_format, "position_x": 0.2, "position_y": 0.02},
            **_MESH_OPTIONS,
        )


class IndividualScene(Scene):
    """The first run's individuals, with one compartment in red."""

    def __init__(self, plotter: Any, views: Views, name: str) -> None:
        super().__init__(plotter, views, views.runs, name)

    def _draw(self, time: float) -> None:
        points, is_member = shown_individuals(self._views, self._result, self._name, frame_at(self.times, time))
        if not len(points):  # the population has died out
            self._plotter.remove_actor("data", render=False)
            return
        cloud = pyvista.PolyData(padded_to_3d(points))
        if self._domain.dimension == 1:
            cloud.points[:, 1] = self._graph_height * np.random.default_rng(0).random(len(points))
        if self._domain.dimension < 3:  # bring the members to the front
            cloud.points[:, 2] = 1e-3 * self._domain.diameter * is_member
        colours = np.where(is_member[:, None], _MEMBER, _OTHER).astype(np.uint8)
        self._plotter.add_mesh(cloud, scalars=colours, rgba=True, point_size=2, **_MESH_OPTIONS)


def main(folder: str, name: str, frame: int, individuals: bool, save: str | None) -> None:
    has_screen = _draw_a_trial_picture()
    if not has_screen and not save:
        print(NO_SCREEN, flush=True)
        return
    print(DRAWS, flush=True)

    views = Views.of(list(load_results(folder)))
    plotter = pyvista.Plotter(off_screen=bool(save), window_size=[900, 760], title=f"femsir: {folder}")
    scene = IndividualScene(plotter, views, name) if individuals else FieldScene(plotter, views, name)
    scene.set_stage(with_outline=individuals or views.model.domain.dimension != 2)
    scene.show(frame)
    if save:
        _save(plotter, scene, frame, Path(save))
        return
    if len(scene.times) > 1:
        scene.add_slider(frame)
    plotter.show()


def _draw_a_trial_picture() -> bool:
    """Returns whether there is a screen. Without OpenGL, VTK ends the process here."""
    trial = pyvista.Plotter(off_screen=True, window_size=[32, 32])
    trial.screenshot(return_img=True)
    window_kind = trial.render_window.GetClassName()
    trial.close()
    return "EGL" not in window_kind and "OSOpenGL" not in window_kind


def _save(plotter: Any, scene: Scene, frame: int, path: Path) -> None:
    """A PNG of one frame, or a GIF of about four seconds."""

    def picture(shown: int) -> Image.Image:
        scene.show(shown)
        plotter.render()
        return Image.fromarray(plotter.screenshot(return_img=True))

    with replacing(path) as temporary:
        if path.suffix.lower() == ".gif":
            first, *others = map(picture, scene.frames)
            milliseconds = max(4000 // len(scene.frames), 50)
            first.save(temporary, "GIF", save_all=True, append_images=others, duration=milliseconds, loop=0)
        else:
            picture(frame).save(temporary, "PNG")


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
