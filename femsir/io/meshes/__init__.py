"""Mesh formats. Each reader gives a `RawMesh`.

Gmsh, Medit, FreeFEM, Abaqus, OBJ and VTK files have their own readers, because
meshio refuses or misreads ordinary files of those kinds.
"""
