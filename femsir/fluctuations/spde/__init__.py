"""Sample paths of the linear SPDE that the fluctuations η solve.

`sampler` takes a `batch` of paths through a run, by the steps in `markov` or, with memory, in `cohorts`. There
`predictors` stand for the individuals' ages and marks. The `white_noise` of motion is in `motion_noise`.
"""
