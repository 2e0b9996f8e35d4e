"""Sparse linear algebra: orderings, our own multifrontal factorisation, and threaded products.

It works on plain arrays and sparse matrices, and knows nothing of domains.
"""
