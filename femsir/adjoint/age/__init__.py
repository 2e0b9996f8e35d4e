"""Backward sweeps for a model with durations or infection age.

`adjoint` takes ψ back through each part of a step of the cohort scheme. `variance` drives it and gathers covariances,
with what the `observations` add. `extrapolation` chooses their step of age. `gradient` drives it for derivatives.
"""
