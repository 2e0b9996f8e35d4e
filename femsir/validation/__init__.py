"""The three views held against each other.

`result` has `validate`, which checks its arguments into a `request` and holds a `trial`. That takes a `prediction`
from the limit, chooses populations by `sizing`, measures the runs' `gaps` and passes `judgement` on them. The checks in
`districts`, `response` and `large_population` need no ensemble, and `summary` puts it all in words.

`convergence` measures how far individuals are from a density, and how fast that falls.
"""
