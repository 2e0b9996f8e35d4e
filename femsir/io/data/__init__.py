"""Reading the user's data. Each module here is one reader, and reports whatever it had to drop or to guess.

What they share is below them: `maps` for outlines, `grids` for rasters, `tables` for everything in rows and
columns, and `containers` for archives.
"""
