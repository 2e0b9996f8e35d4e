"""The limit of a model with durations or infection age.

Smooth stays become a Markov system with a few more rows, which is in `phases`. Each of the `phase_laws` is fitted by
`exponential_sums`, and gives the system an `ageing` term, which `exponential_steps` take exactly. `troughs` tells
when a fit was not enough.

Any other stay is followed as cohorts that are stepped along their characteristics. `scheme` is the method at one step
of age, and `richardson` chooses the step. The scheme splits each step into `reactions` and `cohort_motion`. It keeps
`bins` of cohorts for each of the `strata`, and weighs them by `profiles`.
"""
