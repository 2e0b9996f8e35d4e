"""Turning a figure into the bytes of a file."""

import io
import warnings
from typing import Any

import matplotlib
from matplotlib.figure import Figure


class NotebookFigure(Figure):
    """A notebook shows it even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def rendered(figure: Figure, kind: str) -> bytes:
    """A "png" or an "svg". In the latter text stays text, so the browser supplies any letters that matplotlib lacks."""
    buffer = io.BytesIO()
    settings: Any = {"svg.fonttype": "none" if kind == "svg" else "path", "svg.hashsalt": "femsir"}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        if layout := figure.get_layout_engine():  # left to itself, savefig would draw everything twice
            layout.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(buffer, format=kind, metadata={"Date": None} if kind == "svg" else None)
    return buffer.getvalue()
