"""Segments, triangles or tetrahedra, in the plane or in space, as a probability measure."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks, _core
from .._checks import MIN_SIDE
from .._devices import Array, as_stored, to_array
from .._files.geometry.polygons import MAX_FACES
from .._memory import Remembering
from .measure import Measure, pick


class MeshMeasure(Measure):
    """Values that were not given are empty tensors."""

    names = ("vertices", "face_values", "vertex_values", "faces")
    ranks = (2, 1, 1, 2)
    learnable = 3
    placing = 0

    def __init__(self, tensors: Sequence[Tensor], module: Remembering | None = None) -> None:
        super().__init__(tensors, module)
        self.dimension = tensors[0].shape[-1] if tensors[0].dim() else 0

    @property
    def outline_shape(self) -> tuple[int, ...]:
        return self.tensors[3].shape[-1], self.dimension

    def check_shapes(self, copies: int = 1) -> None:
        vertices, _, _, faces = (list(tensor.shape) for tensor in self.tensors)
        if len(vertices) < 2 or vertices[-1] not in (2, 3):
            raise ValueError(f"vertices must have shape [..., V, 2] or [..., V, 3], got {vertices}")
        if len(faces) < 2 or not 2 <= faces[-1] <= vertices[-1] + 1:
            raise ValueError(
                f"faces must have shape [..., F, 2] for segments, [..., F, 3] for triangles or, in "
                f"space, [..., F, 4] for tetrahedra, got {faces}; {_remedy_for(faces)}"
            )
        if self.tensors[3].is_floating_point():
            raise TypeError(f"faces must hold integers, got {self.tensors[3].dtype}")
        for k, count in ((1, faces[-2]), (2, vertices[-2])):
            if self.tensors[k].shape != (0,) and self.tensors[k].shape[-1:] != (count,):
                raise ValueError(
                    f"{self.names[k]} must have shape [..., {count}], "
                    f"got {list(self.tensors[k].shape)}"
                )
        if self.tensors[1].numel() and self.tensors[2].numel():
            raise ValueError("give face_values or vertex_values, not both")
        batches = {shape for k in range(4) if math.prod(shape := self.batch_shape(k)) != 1}
        if len(batches) > 1 or any(0 in shape for shape in batches):
            raise ValueError(
                f"a mesh's tensors need one batch shape, or none; got {sorted(batches)}"
            )
        if copies * math.prod(self.batch_shape()) * max(faces[-2], vertices[-2] // 3) > MAX_FACES:
            raise ValueError(
                f"vertices has shape {vertices} and faces {faces}, past the limit of "
                f"{MAX_FACES:,} faces or thrice as many vertices; simplify the mesh"
            )

    def check_values(self, arrays: Sequence[np.ndarray]) -> None:
        vertices, faces = arrays[0], arrays[3]
        _checks.check_point_values(vertices, "vertices")
        for k in (1, 2):
            _checks.check_weights(self.names[k], arrays[k], 1)
        count = vertices.shape[-2]
        if faces.min(initial=0) < 0 or faces.max(initial=-1) >= count:
            bad = ((faces < 0) | (faces >= count)).any(-1) & (faces != -1).any(-1)
            if bad.any():
                raise ValueError(
                    f"{_checks.first_entry('faces', faces, bad)}, but there are {count} vertices; "
                    "they count from 0, and a face of −1 alone is padding"
                )
        if vertices.size and 0 < float(vertices.max()) - float(vertices.min()) < MIN_SIDE:
            raise ValueError(f"the mesh is smaller than {MIN_SIDE:g}; scale it up")

    def build(self, items: Sequence[Sequence[np.ndarray]]) -> list[_core.Target | None]:
        dtypes = (float, float, float, np.int64)
        meshes: Any = [tuple(map(np.ascontiguousarray, item, dtypes)) for item in items]
        return _core.make_meshes(meshes, torch.get_num_threads())

    def emptiness(self, item: str, constructing: bool) -> str:
        size = ("length", "area", "volume")[self.tensors[3].shape[-1] - 2]
        cause = f"no {size}" if self.tensors[3].numel() else "no faces"
        if self.tensors[1].numel() or self.tensors[2].numel():
            cause += " with a positive value"
        remedy = "check its faces" if constructing else "on_empty='skip' leaves such items out"
        if size == "volume":
            remedy += ". Four corners make a tetrahedron: split quadrilaterals into triangles"
        return f"the mesh{item} has {cause}, so there is no mass; {remedy}"

    def refuse_empty(self, tables: Any, constructing: bool = False, prefix: str = "") -> None:
        """A batch may hold empty meshes, for `on_empty` to decide on."""
        if not (constructing and any(tables.items.flat)):
            super().refuse_empty(tables, constructing, prefix)

    def element_values(self) -> Array:
        on_faces, on_vertices = (to_array(self.tensors[k]).ravel() for k in (1, 2))
        faces = as_stored(self.tensors[3]).reshape(self.item_shape(3))
        values = on_vertices[faces] if on_vertices.size else np.ones(faces.shape)
        return (on_faces[:, None] * values if on_faces.size else values).ravel()

    def field_shape(self, name: str) -> tuple[int, ...]:
        if name == "values":
            raise TypeError(
                "on a mesh, give the field as vertex_values= or face_values=; "
                "a cloud's faces are its samples"
            )
        return (self.item_shape(0 if name == "vertex_values" else 3)[0],)

    def on_elements(self, name: str, field: Tensor, own: tuple[int, ...]) -> Tensor:
        faces = self.tensors[3].cpu()
        if name == "face_values":
            return field.repeat_interleave(faces.shape[-1], -2)
        lead = own if math.prod(self.batch_shape(3)) > 1 else ()
        corners = faces.reshape(*lead, -1, 1).long().clamp(min=0)
        rank = max(corners.dim(), field.dim())
        return field[(None,) * (rank - field.dim())].take_along_dim(
            corners[(None,) * (rank - corners.dim())], -2
        )

    def faces(self) -> tuple[np.ndarray, np.ndarray]:
        """Those that are not padding: their corners, and the values there."""
        vertices = to_array(self.tensors[0]).reshape(self.item_shape(0))
        faces = as_stored(self.tensors[3]).reshape(self.item_shape(3))
        kept = faces[:, 0] >= 0
        return vertices[faces[kept]], self.element_values().reshape(faces.shape)[kept]

    def draw(self, count: int, exponent: float, rng: np.random.Generator) -> np.ndarray:
        corners, values = self.faces()
        edges = corners[:, 1:] - corners[:, :1]
        sizes = np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))))
        chosen = pick(sizes[:, None] * values**exponent, count, rng)
        face, corner = np.divmod(chosen, values.shape[1])
        # A linear density is a mixture of Dirichlet distributions, one leaning to each corner.
        shares = rng.gamma(1 + np.eye(values.shape[1])[corner])
        low, span = self.frame()
        shares /= shares.sum(1, keepdims=True)
        return np.einsum("nk,nkd->nd", shares, (corners[face] - low) / span)

    def frame(self) -> tuple[np.ndarray, np.ndarray]:
        corners = self.faces()[0].reshape(-1, self.dimension)
        return corners.min(0), np.full(self.dimension, np.ptp(corners, axis=0).max())


def _remedy_for(shape: list[int]) -> str:
    if len(shape) == 1:
        return "for PyVista's flat list of triangles, pass mesh.regular_faces"
    if len(shape) > 1 and 2 <= shape[-2] <= 4 < shape[-1]:
        return "if each column is a face, as in PyTorch Geometric, pass faces.mT"
    return "split polygons into triangles, and leave out any first column of counts, as PyVista's"


def refuse_column_of_counts(faces: Tensor, vertex_count: int) -> None:
    """PyVista's rows ``[3, a, b, c]`` look like tetrahedra around vertex 3, and its ``[2, a, b]``
    like triangles. They give themselves away where that vertex comes twice, or does not exist."""
    count = faces.shape[-1] - 1
    if faces.numel() and 0 <= int(faces.reshape(-1)[0]) != count:
        return  # which usually settles it
    is_count = faces[..., 0] == count
    if count < 2 or not (is_count.any() and (is_count | (faces[..., 0] < 0)).all()):
        return
    if vertex_count <= count or (faces[..., 1:] == count).any():
        raise ValueError(
            f"every row of faces starts with {count}, as in PyVista, which counts the corners so; "
            "pass faces[..., 1:]"
        )
