"""Making meshes: from the polygons of a map, and from the cells of another program.

Every mesh ends as simplices that meet face to face, with no negative edge weight where that is possible.
"""
