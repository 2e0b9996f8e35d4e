"""Variances of many observables at once, from the adjoint equation projected on a few functions in each district.

`linearisation` writes the equation as fields, small matrices and kernels. `snapshots` finds a `basis` for what those
can make. `equation` is the Galerkin projection on it, and `stepper` integrates that. `sweep` takes the observables'
columns back to time 0. `variances` compares two resolutions, and says which results can be trusted.
"""
