"""Variances of many observables at once, from the adjoint equation projected on a few functions in each district.

`linearisation` writes the equation as fields, small matrices and kernels, and `coefficients` follows those along the
limit. `snapshots` finds a `basis` for what they can make. `equation` is the Galerkin projection on it, with `motion`
for diffusion, and `levels` keeps that at a few `resolutions`. `sweep` takes the observables' columns back to time 0 by
the `stepper`, whose implicit part is `stiff`. `variances` compares two levels, and says which results can be trusted.
"""
