"""Space: domains, their meshing, finite elements on them, kernel products, and data spread over them.

Nothing here knows about epidemics.
"""
