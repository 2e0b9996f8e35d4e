"""Accuracy on request: choosing the mesh, the order and the tolerance for a given error.

`search` solves on finer and finer `meshes`. `differences` compares two solves, and `richardson` turns the differences
into an estimate of the error that is left in space. `stepping` measures that in time.
"""
