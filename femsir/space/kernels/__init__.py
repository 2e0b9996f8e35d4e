"""Products with integral kernels, (K f)(x) = ∫ K(x, y) f(y) dy.

A function of the distance is a `radial.Radial`. Its product is a `convolution` by FFT, and its mass inside a
domain is found by `wall_integrals`. Any other function of two points goes through the low-rank blocks of `pairwise`.
"""
