"""Backward sweeps through the limit's steps.

The adjoint ψ of an observable says how much one more individual, of each kind and at each place, adds to it.
"""
