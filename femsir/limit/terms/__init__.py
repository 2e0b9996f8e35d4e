"""The terms of the equations, each with its value, tangent, adjoint and noise side by side.

`term.py` says what a term offers.
"""
