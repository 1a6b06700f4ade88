"""What every format is read into, the limits on it, and its triangulation."""

from typing import NamedTuple

import numpy as np

from ..._devices import Array
from ..streams import RefusedError

MAX_BYTES = 2**30
MAX_FACES = 10_000_000
MAX_VERTICES = 3 * MAX_FACES
MAX_SAMPLES = 10_000_000
_MOST_VISITS = 64  # of a polygon to one corner; ear clipping takes cubic time on such loops


class Faces(NamedTuple):
    """Polygons of any size. One with two corners is a segment."""

    corners: np.ndarray  # of one face after another, in any type of number
    sizes: np.ndarray

    @classmethod
    def of_rows(cls, rows: np.ndarray) -> "Faces":
        return cls(rows.ravel(), np.broadcast_to(rows.shape[1], len(rows)))

    @classmethod
    def joined(cls, parts: "list[Faces]") -> "Faces":
        parts = [part for part in parts if len(part.sizes)] or [NO_FACES]
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))


NO_FACES = Faces(np.zeros(0, int), np.zeros(0, int))


class Geometry(NamedTuple):
    vertices: Array
    faces: Faces = NO_FACES


def check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise RefusedError(f"is past the limit of {MAX_BYTES:,} bytes; simplify the mesh")


def check_counts(faces: int = 0, vertices: int = 0) -> None:
    if faces > MAX_FACES or vertices > MAX_VERTICES:
        raise RefusedError(
            f"has or claims more than the limit of {MAX_FACES:,} faces, or thrice as many "
            "vertices; simplify it"
        )


def check_samples(count: int) -> None:
    if count > MAX_SAMPLES:
        raise RefusedError(f"has more than the limit of {MAX_SAMPLES:,} points; keep a sample")


def ranges(starts: np.ndarray, sizes: np.ndarray, step: int = 1) -> np.ndarray:
    """``start, start + step, ...`` for each start, one run after another."""
    found = np.repeat(starts - step * (np.cumsum(sizes) - sizes), sizes)
    found += np.arange(0, step * len(found), step)
    return found


def windows(indices: np.ndarray, size: int) -> np.ndarray:
    """The segments of a polyline, or the triangles of a strip."""
    return indices[np.arange(len(indices) - size + 1)[:, None] + np.arange(size)]


def checked_indices(corners: np.ndarray, count: int) -> np.ndarray:
    is_good = (corners >= 0) & (corners < count)
    if corners.dtype.kind == "f":
        is_good &= corners == np.floor(corners)
    if not is_good.all():
        raise RefusedError(
            f"has a face with the bad index {corners[~is_good][0]:.12g}, counting {count} "
            "vertices from 0"
        )
    return corners.astype(np.int64, copy=False)


def simplices(geometry: Geometry) -> tuple[Array, np.ndarray]:
    """Triangles or, if there are none, segments. Unused vertices go if they are not finite."""
    vertices, (corners, sizes) = geometry.vertices, geometry.faces
    is_kept = sizes >= min(sizes.max(), 3)
    if not is_kept.all():
        corners, sizes = corners[np.repeat(is_kept, sizes)], sizes[is_kept]
    corners = checked_indices(corners, len(vertices))
    if not np.isfinite(vertices).all():
        is_finite = np.asarray(np.isfinite(vertices).all(1))
        if len(bad := corners[~is_finite[corners]]):
            raise RefusedError(
                f"has a face with the vertex {vertices[bad[0]].tolist()}, but vertices that are in "
                "use must be finite; remove such faces"
            )
        vertices, corners = vertices[is_finite], (np.cumsum(is_finite) - 1)[corners]
    if sizes.max() <= 3:
        check_counts(len(sizes))
        return vertices, corners.reshape(len(sizes), -1)
    check_counts(len(corners) - 2 * len(sizes))
    starts, order = np.cumsum(sizes) - sizes, np.argsort(sizes, kind="stable")
    groups = sorted(np.split(order, 1 + np.flatnonzero(np.diff(sizes[order]))), key=lambda g: g[0])
    rings = (corners[starts[group, None] + np.arange(sizes[group[0]])] for group in groups)
    in_space = np.pad(vertices, ((0, 0), (0, 3 - vertices.shape[1])))
    return vertices, np.concatenate([_triangulated(in_space, each) for each in rings])


def _triangulated(vertices: Array, rings: np.ndarray) -> np.ndarray:
    """Fans, and ear clipping where a fan would fold over."""
    size = rings.shape[1]
    if size == 3:
        return rings
    fans = rings[:, np.insert(windows(np.arange(1, size), 2), 0, 0, axis=1)]
    normals = np.cross(*(vertices[fans[..., k]] - vertices[fans[..., 0]] for k in (1, 2)))
    folded = ((normals * normals.sum(1, keepdims=True)).sum(-1) < 0).any(1)
    triangles = [fans[~folded].reshape(-1, 3)]
    for ring, normal in zip(rings[folded], normals[folded].sum(1), strict=True):
        triangles.append(_ears(np.delete(vertices[ring], np.abs(normal).argmax(), 1), ring))
    return np.concatenate(triangles)


def _ears(flat: Array, ring: np.ndarray) -> np.ndarray:
    from mapbox_earcut import triangulate_float64

    if len(ring) > _MOST_VISITS:
        visited = flat[(flat != np.roll(flat, 1, 0)).any(1)]
        if np.unique(visited, return_counts=True, axis=0)[1].max(initial=0) > _MOST_VISITS:
            raise RefusedError(f"has a polygon that passes one corner over {_MOST_VISITS} times")
    ends = np.array([len(ring)], np.uint32)
    return ring[triangulate_float64(np.ascontiguousarray(flat), ends)].reshape(-1, 3)
