"""Showing results: the figure, the report and the viewer.

All take `Views`: results as computed, or as read back from a folder. `curves`, `mapping` and `outbreak` each draw one
part of the figure, and the report shows the same parts beside the model and the checks.
"""
