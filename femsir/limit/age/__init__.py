"""The limit of a model with durations or infection age, as cohorts that are stepped along their characteristics.

`scheme` is the method at one step of age, and `richardson` chooses the step. The scheme splits each step into
`reactions` and `cohort_motion`. It keeps `bins` of cohorts for each of the `strata`, and weighs them by `profiles`.
"""
