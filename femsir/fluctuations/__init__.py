"""Gaussian fluctuations about the limit.

`result` holds `fluctuate`, whose variances come from the adjoint, as do the error bars of `peaks`. `reliability` says
when they can be trusted. `paths` are samples of the linear stochastic equation, which the package `spde` integrates.
"""
