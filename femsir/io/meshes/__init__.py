"""Mesh files. `reading.mesh` chooses a reader, each of which gives a `RawMesh`; `writing` saves a mesh.

Gmsh, Medit, FreeFEM, Abaqus, OBJ, OFF and VTK files have their own readers, because meshio refuses or misreads
ordinary files of those kinds. The other formats go through meshio.
"""
