"""Rasters: reading a band, and summing its pixels by district."""
