"""`femsir view`."""

import os
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

import femsir as fs
from femsir.cli import main
from tests.support import LINE, ROOT, example


def small():
    return fs.solve(fs.sir(fs.torus(LINE, 4), infection_rate=2, recovery_rate=1, infected=0.1), range(3))


def test_view_says_what_to_install_when_drawing_kills_the_process(tmp_path, monkeypatch, capsys):
    (tmp_path / "pyvista.py").write_text("import os\ndef Plotter(**options):\n    os.kill(os.getpid(), 9)\n")
    fs.write_results(tmp_path / "out", small())
    monkeypatch.syspath_prepend(tmp_path)
    assert main(["view", str(tmp_path / "out"), "--save", str(tmp_path / "picture.png")]) == 1
    assert "apt install libegl1" in capsys.readouterr().err
    assert not (tmp_path / "picture.png").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--field", "J"], "unknown field"),
        (["--time", "0.4"], "not one of the output times"),
        (["--save", "a.mp4"], ".png"),
        (["--individuals"], "nothing of that kind"),
    ],
)
def test_view_refuses_bad_flags(tmp_path, capsys, flags, message):
    fs.write_results(tmp_path, small())
    assert main(["view", str(tmp_path), *flags]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(("flags", "name", "frames"), [([], "a.gif", 7), (["--individuals"], "a.png", 1)])
def test_view_saves_pictures_where_there_is_opengl(tmp_path, flags, name, frames):
    model = fs.load(example("brownian_torus"), {"domain.cells": 16})
    fs.write_results(tmp_path, fs.solve(model), fs.simulate(model, seed=1))
    command = [sys.executable, "-m", "femsir", "view", tmp_path, "--save", tmp_path / name, *flags]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PYTHONPATH": str(ROOT)})
    if "needs OpenGL" in done.stderr:
        pytest.skip("no OpenGL")
    with Image.open(tmp_path / name) as image:
        assert getattr(image, "n_frames", 1) == frames
        red, green, _ = np.asarray(image.convert("RGB"), int).T
        assert np.mean(red - green > 50) > 0.005
