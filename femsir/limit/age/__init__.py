"""The limit of a model with durations or infection age, as cohorts that are stepped along their characteristics.

`ageing` is the scheme at one step of age, and `richardson` chooses the step.
"""
