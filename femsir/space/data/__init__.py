"""Data about places, such as towns, pixels and districts, as functions on a domain.

The files that they come from are read in `femsir.io.data`.
"""
