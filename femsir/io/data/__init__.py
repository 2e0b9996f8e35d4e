"""Reading the user's data: maps, rasters and tables.

Each reader gives a domain or a field, and reports whatever it had to drop or to guess.
"""
