"""Folders of results: writing them as they are computed, reading them back, and resuming them.

A folder holds *views*, such as the limit or the particle runs, and a *record*, ``run.json``, that lists them. `folder`
changes one safely, `writers` fill it, and `stored` reads it. What a release has written, every later one must read.
"""
