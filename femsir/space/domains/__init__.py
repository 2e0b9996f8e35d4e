"""Domains: a part of space with its mesh and its finite elements.

`domain.Domain` says what each offers. Boxes and tori are in `grid`, and unstructured meshes in `simplices` and
`periodic`. `node_copies` keeps the people of neighbouring regions apart.
"""
