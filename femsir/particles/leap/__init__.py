"""The leap engine: the mesh engine's head counts, moved in time steps by binomial and Poisson draws.

Its cost does not grow with the population. `state` is a batch of runs as plain arrays, and `stepper` advances one by
a Strang splitting into `hops` and `reactions`, in steps that `step_sizes` chooses. `engine` makes `simulate`'s runs.
"""
