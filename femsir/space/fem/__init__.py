"""Finite elements with a diagonal mass matrix.

Here are the reference elements, the projection of data, motion as flows along edges, and implicit diffusion steps.
"""
