import sys

import pytest

from tests.manual import blocks


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """The current folder, with the examples and the meshes of a clone."""
    blocks.furnish(tmp_path)
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
