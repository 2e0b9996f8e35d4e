"""Scenario files: reading one as a model, and sweeping over its keys.

Each table of a scenario becomes the Python part of the same name.
"""
