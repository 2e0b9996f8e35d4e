"""Folders of results: writing them as they are computed, reading them back, and resuming them.

What a release has written, every later one must read.
"""
