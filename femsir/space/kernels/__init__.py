"""Products with integral kernels, (K f)(x) = ∫ K(x, y) f(y) dy.

Functions of the distance go through the FFT, and other functions through low-rank blocks.
"""
