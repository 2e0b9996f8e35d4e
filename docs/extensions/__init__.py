"""The Sphinx extensions that make a site of the manual, with nothing fetched from a network."""
