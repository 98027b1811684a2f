"""The derivative of a map that may jump."""

import numpy as np

from kantoropt.numerics.arrays import Array, PointFunction, squares


def slopes(function: PointFunction, points: Array, step: float) -> Array:
    """Shape (n, d, d). Where the differences to the two sides disagree, the smaller one is taken."""
    here, columns = function(points), []
    for shift in step * np.eye(points.shape[1]):
        ahead, behind = function(points + shift) - here, here - function(points - shift)
        sizes = np.nan_to_num([squares(ahead), squares(behind)], nan=np.inf)
        smaller = np.where((sizes[0] < sizes[1])[:, None], ahead, behind)
        agree = squares(ahead - behind) < 1e-2 * sizes.min(axis=0)
        columns.append(np.where(agree[:, None], (ahead + behind) / 2, smaller))
    return np.stack(columns, axis=2) / step
