"""From tables of counts to estimates and forecasts.

`reduction` turns a model into a reaction network on a few patches of its mesh. `filtering` follows that network's mean
and covariance through the data, which gives the likelihood. The modules here find the posterior, and simulate ahead.
"""
