"""The steps from a file of polygons to named tiles on a flat map: features, properties, placing and claims."""
