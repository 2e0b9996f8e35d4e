"""Sparse linear algebra, on plain arrays and sparse matrices. It knows nothing of domains.

`dissection` orders a mesh's nodes for elimination, `multifrontal` factorises a matrix in that order, and `substitution`
solves with the factors; `dense` has the small products that those two share. `symmetric` and `unsymmetric` iterate
instead, and `tails` makes an iteration right where the solution is tiny. `products` multiplies on several threads, and
`ordering` sorts points along a space-filling curve.
"""
