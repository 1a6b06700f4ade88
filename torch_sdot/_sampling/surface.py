"""Puts points on a mesh. The barycenter of a curved cell lies beside it."""

import numpy as np

from .._devices import Array
from .._objectives.plan import Plan


def onto_mesh(plan: Plan) -> Array:
    """For each point, the nearest place in its own cell."""
    from trimesh.triangles import closest_point

    cells, points = plan._outlines(0), plan._item(0).points
    owners = np.repeat(np.arange(len(points)), [len(cell) for cell in cells])
    pieces, arms = np.concatenate(cells), points[owners]
    if pieces.shape[1] == 2:
        start, way = pieces[:, 0], pieces[:, 1] - pieces[:, 0]
        along = ((arms - start) * way).sum(1) / np.maximum(np.square(way).sum(1), 1e-300)
        nearest = start + np.clip(along, 0, 1)[:, None] * way
    else:  # trimesh's tolerances are absolute
        sizes = np.maximum(np.ptp(pieces, axis=1).max(1, keepdims=True), 1e-300)
        with np.errstate(all="ignore"):
            nearest = arms + sizes * closest_point(
                (pieces - arms[:, None]) / sizes[:, None], 0 * arms
            )
    order = np.lexsort((np.square(nearest - arms).sum(1), owners))  # NaN sorts last
    return nearest[order[np.searchsorted(owners, np.arange(len(points)))]]
