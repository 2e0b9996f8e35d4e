"""Whole files in the less usual forms of their formats."""

from pathlib import Path

import meshio
import numpy as np
import pytest

import femsir as fs
from femsir.io.text import recorded_files

FILES = Path(__file__).parent / "files"
SQUARE = (np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]]), [("triangle", np.array([[0, 1, 2], [0, 2, 3]]))])


@pytest.mark.parametrize(("name", "area"), [("series.xdmf", 1), ("accent.med", 3), ("counts_on_first_line.off", 3)])
def test_whole_files_are_read(name, area):
    assert fs.mesh(FILES / name, order=1).measure == pytest.approx(area)


def test_curved_cells_under_a_plain_medit_keyword_are_read():
    with pytest.warns(fs.FemsirWarning, match="curved cells"):
        assert fs.mesh(FILES / "quads.mesh", order=1).measure == pytest.approx(3)


def test_med_groups_are_regions_with_their_accents():
    domain = fs.mesh(FILES / "accent.med", order=1)
    areas = {name: domain.volumes[cells].sum() for name, cells in domain.regions.items()}
    assert sorted(areas.values()) == pytest.approx([1, 3])
    assert any(not name.isascii() for name in areas)


@pytest.mark.parametrize("name", ["v2.2.msh", "v4.1.msh"])
def test_cells_in_two_groups_keep_their_data(name):
    assert (fs.mesh(FILES / name, order=1).cell_data["people"] == 7).all()


def test_off_faces_may_be_polygons_with_colours(tmp_path):
    vertices = "".join(f"{x} {y} 0 255 0 0 255\n" for x, y in [(0, 0), (1, 0), (1, 1), (0, 1), (2, 0.5)])
    text = f"# made by hand\nCOFF\n5 2 0\n{vertices}4 0 1 2 3 0.5 0.5 0.5\n3 1 4 2\n"
    (tmp_path / "a.off").write_text(text)
    assert fs.mesh(tmp_path / "a.off").measure == pytest.approx(1.5)
    (tmp_path / "a.off").write_text(text[:-3])
    with pytest.raises(fs.InputError, match="announces 5 vertices and 2 faces"):
        fs.mesh(tmp_path / "a.off")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.mesh", "Dimension 2\nVertices 3\n0 0 1 1 0 1 0 1 1\nTriangles 1\n1 2 3 4 5\nEnd\n"),
        ("a.mesh", "Dimension 2\nVertices 3\n0 0 0 1 1 0 0 1 0 1 0 1\nTriangles 1\n1 2 3 4\nEnd\n"),
        ("a.msh", "3 1 0\n0 0 0 1\n1 0 0 1\n0 1 0 1\n1 2 3 4\n"),
    ],
)
def test_rows_of_an_unexpected_width_are_refused(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(fs.InputError, match="numbers"):
        fs.mesh(tmp_path / name)


def test_the_arrays_beside_an_xdmf_file_count_as_read_and_are_missed_by_name(tmp_path):
    meshio.write(tmp_path / "a.xdmf", meshio.Mesh(*SQUARE))
    with recorded_files() as paths:
        fs.mesh(tmp_path / "a.xdmf")
    assert {path.name for path in paths} == {"a.xdmf", "a.h5"}
    (tmp_path / "a.h5").unlink()
    with pytest.raises(fs.InputError, match=r"a\.h5, which is missing"):
        fs.mesh(tmp_path / "a.xdmf")
