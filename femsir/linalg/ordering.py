"""An order of points in which neighbours in the list are neighbours in space."""

import numpy as np

from femsir.arrays import Array

_BITS = 20


def hilbert_order(points: Array) -> Array:
    """The points' indices along a Hilbert curve, by the method of Skilling, "Programming the Hilbert curve"."""
    low = points.min(axis=0)
    axes = ((points - low) / max(np.ptp(points, axis=0).max(), 1e-300) * (2**_BITS - 1)).astype(np.int64).T.copy()
    # Undo each level's rotation and reflection of the levels below it.
    for level in range(_BITS - 1, 0, -1):
        below = (1 << level) - 1
        for axis in axes:
            upper = (axis >> level) & 1
            exchanged = (axes[0] ^ axis) & below * (1 - upper)
            axes[0] ^= exchanged | below * upper
            axis ^= exchanged
    # The interleaved bits are now the Gray code of the position along the curve.
    position = np.zeros(len(points), np.int64)
    for level in range(_BITS - 1, -1, -1):
        for axis in axes:
            position = (position << 1) | ((position ^ (axis >> level)) & 1)
    return np.argsort(position, kind="stable")


along_curve = hilbert_order
