"""The terms of the equations, each with its value, tangent, adjoint and noise side by side.

`term` says what a term offers. `events` holds all that happens to individuals, with the `force` of infection as one
factor of a hazard, and acts on the state through `rows`. `mass_action` is a quicker way to their value.
`drift` and `diffusion` are their motion.
"""
