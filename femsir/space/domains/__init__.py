"""Domains: a region with its mesh and its elements.

`domain.Domain` says what each offers. Boxes and tori are in `grid`, and unstructured meshes in `simplices`.
"""
