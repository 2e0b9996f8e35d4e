"""Turning a figure into the bytes of a file, or into an address that a page can hold."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib
from matplotlib.figure import Figure

PAGE_WIDTH = 11.0  # inches


def rendered(figure: Figure, kind: str) -> bytes:
    """A "png" or an "svg". In the latter text stays text, so the browser supplies any letters that matplotlib lacks."""
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "femsir"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        if layout := figure.get_layout_engine():  # left to itself, savefig would draw everything twice
            layout.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(buffer, format=kind, metadata={"Date": None} if kind == "svg" else None)
    return buffer.getvalue()


def page_picture(draw: Callable[[Any], None], height: float, kind: str = "png") -> str:
    """A data URL of what `draw` puts into an empty figure that is as wide as a page."""
    figure = Figure((PAGE_WIDTH, height), dpi=140, layout="constrained")
    draw(figure)
    media_type = "image/svg+xml" if kind == "svg" else "image/png"
    return f"data:{media_type};base64,{base64.b64encode(rendered(figure, kind)).decode()}"
