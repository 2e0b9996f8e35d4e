"""Readers of scenarios, meshes, outlines and tables; writers of tables, VTK and figures."""
