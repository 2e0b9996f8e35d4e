"""`make figures`: draws the manual's pictures again, by running its pages. Pages may be named as arguments."""

import contextlib
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

from tests.manual import blocks
from tests.support import ROOT

WIDEST = 1400  # pixels
TOP_ROW = 0.368  # a little less than its height, in widths of the figure


def redraw(page):
    """Keep each picture that the page's blocks write, if the page shows it."""
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        blocks.furnish(Path(folder))
        blocks.run(blocks.blocks_of(page))
        for drawn in Path(folder).glob("*.png"):
            if f"figures/{drawn.name})" in text:
                with Image.open(drawn) as picture:
                    keep(picture, drawn.name)


def cut_overview():
    """The README's picture is the top row of the demo's figure, down to the white line before the next row's titles."""
    with Image.open(ROOT / "docs" / "demo.png") as demo:
        is_white = np.asarray(demo.convert("L")).min(axis=1) > 240
        about = int(TOP_ROW * demo.width)
        keep(demo.crop((0, 0, demo.width, about + is_white[about:].argmax() + 2)), "overview.png")


def keep(picture, name):
    picture = picture.convert("RGB")
    picture.thumbnail((WIDEST, 2 * WIDEST))
    picture.save(ROOT / "docs" / "figures" / name, optimize=True)


if __name__ == "__main__":
    cut_overview()
    for page in [Path(name).resolve() for name in sys.argv[1:]] or blocks.PAGES:
        if "figures/" in page.read_text(encoding="utf-8"):
            redraw(page)
