"""Names on a map. They are placed as it is drawn, since only then is it known how much room there is."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import matplotlib
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.transforms import offset_copy

from femsir.arrays import Array

_LONGEST = 24  # characters
_BACKING = {"boxstyle": "round,pad=0.12", "facecolor": "white", "alpha": 0.72, "linewidth": 0}
# Where a name may stand beside its dot, in order of preference: its alignments, and its offsets in points.
_SIDES = (("center", "bottom", 0, 3), ("center", "top", 0, -3.5), ("left", "center", 4, 0), ("right", "center", -4, 0))
# Where it may stand in a large region, if the middle is taken.
_SHIFTS = (("center", "top", 0, -8), ("center", "bottom", 0, 8))


class Place(NamedTuple):
    name: str
    point: Array
    width: float  # about; 0 for a town


class PlaceNames(Artist):
    """Up to `most` names, of the first places that have room. A place too small to hold its name gets a dot."""

    zorder = 5

    def __init__(self, places: Sequence[Place], most: int, size: float) -> None:
        super().__init__()
        self._places = places[: 2 * most]
        self._most = most
        self._size = size
        self.set_in_layout(False)
        self.drawn: list[Text] = []

    def draw(self, renderer: Any) -> None:
        self.drawn = []
        taken: list[Any] = []
        room = self.axes.bbox.padded(renderer.points_to_pixels(3))  # type: ignore[union-attr]
        for place in self._places:
            if len(self.drawn) == self._most:
                break
            if any(box.contains(*self.get_transform().transform(place.point)) for box in taken):
                continue
            for text, has_dot in self._candidates(place, renderer):
                box = text.get_window_extent(renderer).padded(renderer.points_to_pixels(1.5))
                is_inside = room.x0 <= box.x0 and box.x1 <= room.x1
                if is_inside and not box.count_overlaps(taken):
                    taken.append(box)
                    if has_dot:
                        dot = self._dot(place)
                        taken.append(dot.get_window_extent(renderer))
                        dot.draw(renderer)
                    text.draw(renderer)
                    self.drawn.append(text)
                    break

    def _candidates(self, place: Place, renderer: Any) -> Iterator[tuple[Text, bool]]:
        """Each way to write the name, and whether it needs a dot."""
        if not _can_be_written(place.name):
            return
        centred = self._text(place, "center", "center", 0, 0)
        (left, _), (right, _) = self.get_transform().transform([(0, 0), (place.width, 0)])
        if right - left > 0.6 * centred.get_window_extent(renderer).width:
            yield centred, False
            yield from ((self._text(place, *side), False) for side in _SHIFTS)
        yield from ((self._text(place, *side), True) for side in _SIDES)

    def _text(self, place: Place, across: str, upright: str, right: float, up: float) -> Text:
        name = place.name if len(place.name) <= _LONGEST else f"{place.name[: _LONGEST - 1]}…"
        figure: Any = self.figure
        x, y = place.point
        text = Text(x, y, name, size=self._size, ha=across, va=upright, bbox=_BACKING, parse_math=False)
        text.set_figure(figure)
        text.set_transform(offset_copy(self.get_transform(), figure, right, up, units="points"))
        return text

    def _dot(self, place: Place) -> Line2D:
        x, y = place.point
        dot = Line2D([x], [y], marker="o", markersize=3.2, color="black", markeredgecolor="white", markeredgewidth=0.6)
        dot.set_figure(self.figure)
        dot.set_transform(self.get_transform())
        return dot


def _can_be_written(name: str) -> bool:
    """No name is better than a row of boxes. Where text stays text, the browser supplies the letters."""
    if matplotlib.rcParams["svg.fonttype"] == "none":
        return name.isprintable()
    families = matplotlib.rcParams["font.family"]
    files = [font_manager.findfont(font_manager.FontProperties(family=[family])) for family in families]
    fonts = [font_manager.get_font(file) for file in files]
    return all(any(font.get_char_index(ord(letter)) for font in fonts) for letter in name)
