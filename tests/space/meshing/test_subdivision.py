import numpy as np
import pytest
import skfem
from hypothesis import given
from hypothesis import strategies as st

import femsir as fs
from femsir.space.meshing.subdivision import subdivided

MESHES = [skfem.MeshLine().refined(1), skfem.MeshTri().refined(1), skfem.MeshTet()]


@given(st.sampled_from(MESHES), st.integers(2, 4), st.booleans())
def test_the_pieces_fit_together_and_inherit_regions_and_data(mesh, parts, periodic):
    plain = fs.mesh(mesh, order=1, periodic=periodic and mesh.dim() == 2)
    domain = plain.with_regions({"first": np.array([0])})
    domain.cell_data = {"label": np.arange(len(domain.volumes))}
    domain.point_data = {"noise": np.random.default_rng(0).random(len(domain.nodes))}
    finer = subdivided(domain, parts, 2)

    parents = finer.cell_data["label"]
    assert finer.volumes == pytest.approx(domain.volumes[parents] / parts**domain.dimension)
    assert (finer.regions["first"] == np.flatnonzero(parents == 0)).all()
    walls = np.count_nonzero(domain.neighbours < 0)
    assert np.count_nonzero(finer.neighbours < 0) == walls * parts ** (domain.dimension - 1)
    points = np.random.default_rng(1).random((50, domain.dimension))
    inherited = finer.linear.interpolate(finer.point_data["noise"], points)
    assert inherited == pytest.approx(domain.interpolate(domain.point_data["noise"], points), abs=1e-5)
