"""Maps. `canvas` and `place_names` draw the ground; `maps`, `regions` and `single_map` put results on it."""
