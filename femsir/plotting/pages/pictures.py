"""A page's pictures. Each panel is an image of its own, so that the browser can lay them out for any screen."""

import base64
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from femsir.plotting.mapping.maps import shown_aspect
from femsir.plotting.rendering import rendered
from femsir.space.domains.domain import Domain

PAGE_WIDTH = 11.0  # inches

_INCHES = {"small": (2.2, 1.4), "medium": (3.5, 2.2)}
_MARGINS = {"left": 0.6, "right": 0.14, "bottom": 0.26, "top": 0.14}  # inches
_LETTER = 0.066  # the width of a digit on an axis
_LARGE_WIDTH = 3.8
_MOST_MEDIUM_PANELS = 12
_MOST_DRAWN_POINTS = 15_000  # in a gallery or a large plot; with more, pixels take fewer bytes

Draw = Callable[[Any], None]


class Panel(NamedTuple):
    title: str
    address: str  # a data URL


class Gallery(NamedTuple):
    size: str  # "small" or "medium"
    panels: list[Panel]


class LegendEntry(NamedTuple):
    label: str
    kind: str  # "line", "dot", "band" or "outline"; or "", for words alone
    colour: str


def gallery(drawings: Sequence[tuple[str, Draw]], points: int) -> Gallery:
    """Plots of about so many points each, from their titles and what draws them on axes."""
    size = "medium" if len(drawings) <= _MOST_MEDIUM_PANELS else "small"
    width, height = _INCHES[size]
    box = {
        "left": _MARGINS["left"] / width,
        "right": 1 - _MARGINS["right"] / width,
        "bottom": _MARGINS["bottom"] / height,
        "top": 1 - _MARGINS["top"] / height,
    }
    kind = "svg" if points * len(drawings) < _MOST_DRAWN_POINTS else "png"
    panels = []
    for title, draw in drawings:
        figure = Figure((width, height), dpi=180)
        figure.subplots_adjust(**box)
        axes = figure.add_subplot()
        draw(axes)
        if len(axes.get_yticks()):
            axes.locator_params(axis="y", nbins=4 if size == "small" else 6)
        axes.tick_params(labelsize=8)
        longest = max((len(label.get_text()) for label in axes.get_yticklabels()), default=0)
        figure.subplots_adjust(left=max(_MARGINS["left"], 0.12 + _LETTER * longest) / width)
        axes.yaxis.get_offset_text().set_fontsize(8)
        panels.append(Panel(title, _address(figure, kind)))
    return Gallery(size, panels)


def large(title: str, draw: Draw, domain: Domain | None = None) -> Panel:
    """One map or plot on axes, as high as suits a plane domain."""
    is_plane = domain is not None and domain.dimension == 2
    height = (_LARGE_WIDTH - 0.2) * shown_aspect(domain) + 0.9 if domain and is_plane else 0
    figure = Figure((_LARGE_WIDTH, max(height, 2.5)), dpi=180, layout="constrained")
    axes = figure.add_subplot()
    draw(axes)
    axes.tick_params(labelsize=9)
    points = sum(np.size(line.get_xdata()) for line in axes.lines)
    return Panel(title, _address(figure, "svg" if points < _MOST_DRAWN_POINTS else "png"))


def strip(title: str, draw: Draw, height: float) -> Panel:
    """What `draw` puts into an empty figure that is as wide as a page. A narrow screen scrolls it."""
    figure = Figure((PAGE_WIDTH, height), dpi=140, layout="constrained")
    draw(figure)
    return Panel(title, _address(figure, "png"))


def legend(handles: Iterable[Any]) -> list[LegendEntry]:
    """From the lines and patches that matplotlib's legends take."""
    entries = []
    for handle in handles:
        if isinstance(handle, Line2D):
            kind = "dot" if handle.get_linestyle() == "None" else "line"
            colour = handle.get_color()
        else:
            colour = handle.get_facecolor()
            kind = "band" if colour[3] else "outline" if handle.get_edgecolor()[3] else ""
        entries.append(LegendEntry(str(handle.get_label()), kind, to_hex(colour, keep_alpha=True)))
    return entries


def _address(figure: Figure, kind: str) -> str:
    media_type = "image/svg+xml" if kind == "svg" else "image/png"
    return f"data:{media_type};base64,{base64.b64encode(rendered(figure, kind)).decode()}"
