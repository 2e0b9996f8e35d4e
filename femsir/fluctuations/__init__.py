"""Gaussian fluctuations about the limit, from the adjoint equation."""
