"""Backward sweeps through the limit's steps.

The adjoint ψ of an observable says how much one more individual, of each kind and at each place, adds to it.
`markov` sweeps the adjoint `equation` back from `checkpoints`, and knows nothing of what is gathered on the way.
`variance` gathers `covariances`, and the package `reduced` finds many variances at once on a small basis.
`gradient` gathers derivatives by parameters, those in rates by `reverse_mode`.
`parameter_uses` tells which those are. The package `age` does the same for models with memory.
"""
