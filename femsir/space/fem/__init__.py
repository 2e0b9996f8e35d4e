"""Finite elements with a diagonal mass matrix.

`elements` has the reference cells and `forms` the weak forms. `projection` puts data on the mesh, by `quadrature`.
Motion is a flow along each of the `edges`: see `laplacian`, `reversible` and `upwinding`. `resolvents` takes its
implicit steps, or `separable` on a small box of high order.
"""
