"""Meshes, elements, operators and convolution. Nothing here knows about epidemics."""
