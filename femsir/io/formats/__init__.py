"""Mesh formats. Each reader gives a `RawMesh`.

Gmsh, FreeFEM, Abaqus and OBJ files are read here, because meshio refuses or misreads ordinary files of those kinds.
"""
