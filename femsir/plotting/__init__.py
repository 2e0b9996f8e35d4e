"""Showing results: the figure, the report and the viewer.

They take results as computed, or as read back from a folder.
"""
