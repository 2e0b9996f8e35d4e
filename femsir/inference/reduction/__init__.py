"""A model as a reaction network that is small enough for a dense covariance.

The mesh's nodes are merged into `patches`, and durations become chains of Markov `stages`. `network` holds the result
in arrays, and `builder` fills those from the compiled model's events.
"""
