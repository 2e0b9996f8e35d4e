"""Individual-based runs. Nothing here uses the limit, so that agreement with it is evidence."""
