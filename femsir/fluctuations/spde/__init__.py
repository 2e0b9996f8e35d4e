"""Sample paths of the linear SPDE that the fluctuations η solve.

`sampler` takes a `batch` of paths through a run, by the steps in `markov` or, with memory, in `cohorts`. There
`predictors` stand for the individuals' ages and marks. `step_sizes` says how long a step may be. Its parts are the
`tangents`, the events' `white_noise`, and diffusion with its `motion_noise`; `bundles` has their arithmetic.
"""
