"""The deterministic limit: what an infinite population does.

`result` holds `solve`. `system` makes a compiled model into equations, from the `terms`. A Markov model is integrated
by `stepper`, and one with durations or infection age by the cohort scheme in `age`. What the adjoint and the
fluctuations need of a solve is its `trajectory`.
"""
