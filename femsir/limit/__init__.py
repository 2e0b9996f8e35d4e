"""The deterministic limit: what an infinite population does.

`result` holds `solve`. `system` makes a compiled model into equations, from the `terms`. A Markov model is integrated
by `stepper`, and one with durations or infection age by the cohort scheme in `age`. What the adjoint and the
fluctuations need of a solve is its `trajectory`.

A step is in `runge_kutta`. `fast_events` picks the progressions that may be implicit in it, `stiff` solves for them,
and `transients` judges the error of such a step.
"""
