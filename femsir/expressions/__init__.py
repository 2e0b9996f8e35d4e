"""Functions that the user writes, as text or in Python.

Text is parsed into a syntax tree and never run as code. A `fields.Field` is such a function of place and time,
checked so that it gives no value that a model cannot use.
"""
