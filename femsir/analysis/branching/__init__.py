"""The branching process that the line of one case follows, in a limit whose state and rates are frozen.

`frozen` reads the rates off the limit. `markov_stage` and `age_stage` follow one case through its illness, the latter
on the grid of `age_profiles`. `process` joins the stages into the next-generation operator, and `solvers` has the
iterations that find its spectral radius, its growth rate and its chance of survival.
"""
