"""How fast the views approach each other.

`distances` measures the gap between individuals and densities in the weak `norms`, and `studies` fits its slope.
"""
