"""An order of points in which neighbours in the list are neighbours in space."""

import numpy as np

from femsir.arrays import Array

_BITS = 20  # of each coordinate


def hilbert_order(points: Array) -> Array:
    """The indices that sort points, given as (point, axis), along a Hilbert curve.

    The method is that of Skilling.

    >>> hilbert_order(np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])).tolist()
    [0, 2, 3, 1]
    """
    extent = max(np.ptp(points, axis=0).max(), 1e-300)
    in_unit_cube = (points - points.min(axis=0)) / extent
    coordinates = (in_unit_cube * (2**_BITS - 1)).astype(np.int64).T.copy()  # (axis, point)

    # Undo each level's rotation and reflection of the levels below it.
    for level in range(_BITS - 1, 0, -1):
        lower_bits = (1 << level) - 1
        for coordinate in coordinates:
            in_upper_half = (coordinate >> level) & 1
            reflected = lower_bits * in_upper_half
            exchanged = (coordinates[0] ^ coordinate) & (lower_bits - reflected)
            coordinates[0] ^= exchanged | reflected
            coordinate ^= exchanged

    # The interleaved bits are now the Gray code of the position along the curve.
    position = np.zeros(len(points), np.int64)
    for level in range(_BITS - 1, -1, -1):
        for coordinate in coordinates:
            next_bit = (position ^ (coordinate >> level)) & 1
            position = (position << 1) | next_bit
    return np.argsort(position, kind="stable")
