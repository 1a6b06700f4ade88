"""The module that holds a mesh, a curve or the patches of a cloud."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._devices import to_cpu
from .._files.geometry.columns import Columns
from .._files.geometry.reading import read_mesh, read_points
from .._files.streams import Source, name_of
from .._torch_private import in_full_graph
from .base import Target, adopt
from .measure import holds_live, is_differentiated, is_live, is_transformed, refuse_live
from .mesh_measure import MeshMeasure, refuse_column_of_counts
from .patches import check_cloud_shapes, is_outdated, patch_offsets, patch_sizes, shaping


class MeshDensity(Target):
    """Mass on segments, triangles or tetrahedra, in the plane or in space, normalised to one.

    Faces need no orientation and need not connect; where they overlap, mass adds. Tensors that
    require grad are kept by reference and get gradients. Anything else is copied.

    Args:
        vertices: ``[V, d]`` with d = 2 or 3, or a batch ``[..., V, d]``. They are never rescaled.
        faces: ``[F, 2]`` for segments, ``[F, 3]`` for triangles or ``[F, 4]`` for tetrahedra, or a
            batch of such. A face of −1 is padding.
        face_values: ``[F]``, a density that is constant on each face.
        vertex_values: ``[V]``, a density that is linear between vertices.
    """

    vertices: Tensor
    faces: Tensor
    face_values: Tensor | None
    vertex_values: Tensor | None
    # A cloud that learns has these in place of its vertices and values.
    samples: Tensor
    masses: Tensor | None
    _offsets: Tensor | None = None  # from each sample to the corners of its patch
    _normals: Tensor | None = None
    _fitted_to: Tensor | None = None  # None if it was made in a transform or a compiled graph
    _kind = MeshMeasure
    _spare = ("samples", "masses")

    def __init__(
        self, vertices: Any, faces: Any, *, face_values: Any = None, vertex_values: Any = None
    ) -> None:
        super().__init__()
        given = list(
            map(_as_array, MeshMeasure.names, (vertices, face_values, vertex_values, faces))
        )
        if not in_full_graph():  # before anything is copied
            MeshMeasure([_shape_of(array) for array in given]).check_shapes()
        self.vertices = adopt("vertices", given[0])
        self.face_values = None if face_values is None else adopt("face_values", given[1])
        self.vertex_values = None if vertex_values is None else adopt("vertex_values", given[2])
        with torch.inference_mode(False):
            indices = given[3]
            self.faces = (
                to_cpu(indices, torch.int64).clone()
                if isinstance(indices, Tensor)
                else torch.from_numpy(np.array(np.ma.filled(indices.astype(np.int64), -1)))
            )
        if not in_full_graph():
            refuse_column_of_counts(self.faces, self.vertices.shape[-2])
        self._check()

    @classmethod
    def from_points(cls, samples: Any, normals: Any = None, masses: Any = None) -> "MeshDensity":
        """A cloud as a target: each sample becomes a small patch in its tangent plane.

        In space the patches are triangles, and in the plane segments. Each is centred on its sample
        and carries that sample's mass. Samples and masses that require grad are kept by reference,
        as ``.samples`` and ``.masses``, and the patches are fitted anew as they change. The
        gradient holds the size and the direction of each patch fixed.

        Args:
            samples: ``[M, d]`` with d = 2 or 3, or a batch ``[..., M, d]``.
            normals: Of the same shape. Where there are none, or one is zero, the nearest samples
                give the plane.
            masses: ``[M]`` or ``[..., M]``, equal by default. A sample without mass is padding.
        """
        given: dict[str, Any] = {
            name: None if values is None and name != "samples" else _as_array(name, values)
            for name, values in (("samples", samples), ("normals", normals), ("masses", masses))
        }
        check_cloud_shapes(**given)  # before anything is copied
        if isinstance(normals, Tensor) and is_differentiated(normals):
            refuse_live("a cloud's normals", normals, "detach them")
        samples, normals, masses = (
            None if array is None else adopt(name, array) for name, array in given.items()
        )
        count, d = samples.shape[-2:]
        faces = torch.arange(count * d, device="cpu").view(count, d)
        if masses is not None and not is_live(masses):  # distant padding would widen the box
            faces = faces.where(masses.cpu().expand(samples.shape[:-1])[..., None] > 0, -1)

        cloud = cls.__new__(cls)
        Target.__init__(cloud)
        cloud.faces, cloud.vertex_values = faces, None
        cloud.samples, cloud.masses, cloud._normals = samples, masses, normals
        cloud._offsets = patch_offsets(samples, normals, masses)
        if holds_live([samples, masses]):
            cloud._fitted_to = cloud._shaping()
        else:
            with torch.inference_mode(False):
                cloud._become_mesh()
        cloud._check()
        return cloud

    @classmethod
    def from_file(
        cls, path: Source, *, points: bool = False, columns: Columns = None
    ) -> "MeshDensity":
        """Read OBJ, STL, PLY, OFF or glTF, in the file's own coordinates.

        Args:
            path: A path, or a file opened with ``"rb"``.
            points: Read a cloud, for `from_points`: the vertices of any of those formats, or a
                table in XYZ, PTS, CSV or NPY.
            columns: The two or three columns of such a table that are the coordinates, by name or
                by number from 0. By default they are those named x, y and z, or else the first.
        """
        if columns is not None:
            columns = _checked_columns(columns, points)
        arrays = [read_points(path, columns)] if points else read_mesh(path)
        try:
            return (cls.from_points if points else cls)(*arrays)
        except ValueError as error:
            raise ValueError(f"in {name_of(path)}, {error}") from None

    def __getattr__(self, name: str) -> Any:
        """The patches of a cloud that learns are placed anew whenever they are read."""
        if name not in ("vertices", "face_values") or self._offsets is None:
            return super().__getattr__(name)
        return self._patches()[name == "face_values"]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self._offsets is not None and self._fitted_to is None:  # as in format 4
            self._fitted_to = self._shaping()

    def _shaping(self) -> Tensor | None:
        """None where the values cannot be read."""
        tensors = [t for t in (self.samples, self.masses) if t is not None]
        if torch.compiler.is_compiling() or any(map(is_transformed, tensors)):
            return None
        with torch.inference_mode(False):
            return shaping(self.samples, self.masses)

    def _present_offsets(self) -> Tensor:
        assert self._offsets is not None
        if self._fitted_to is None:
            return self._offsets
        now = self._shaping()
        if now is None:
            return patch_offsets(self.samples, self._normals, self.masses)
        if is_outdated(self._offsets, self._fitted_to, now):
            with torch.inference_mode(False):
                self._offsets = patch_offsets(self.samples, self._normals, self.masses)
            self._fitted_to = now
        return self._offsets

    def _patches(self) -> tuple[Tensor, Tensor]:
        """Their vertices and face values."""
        vertices = (to_cpu(self.samples)[..., None, :] + self._present_offsets()).flatten(-3, -2)
        if self.masses is None:
            return vertices, 1 / patch_sizes(vertices)
        masses = to_cpu(self.masses)
        largest = masses.detach().amax(-1, keepdim=True)  # so that the quotient stays in range
        return vertices, masses / largest.where(largest > 0, 1) / patch_sizes(vertices)

    def extra_repr(self) -> str:
        return f"vertices={list(self.vertices.shape)}, faces={list(self.faces.shape)}"

    def _tensors(self) -> list[Tensor]:
        is_mesh, absent = self._offsets is None, torch.zeros(0, device="cpu")
        vertices, on_faces = (self.vertices, self.face_values) if is_mesh else self._patches()
        values = [absent if given is None else given for given in (on_faces, self.vertex_values)]
        return [vertices, *values, self.faces]

    def _hold(self, tensors: dict[str, Tensor]) -> None:
        if self._offsets is not None and self._parameters:
            tensors = self._hold_patches(dict(tensors))
        elif self._offsets is not None and "vertices" in tensors:
            self._become_mesh()
        for name, tensor in tensors.items():
            setattr(self, name, None if tensor.shape == (0,) else tensor)

    def _become_mesh(self) -> None:
        self.vertices, self.face_values = self._patches()
        del self.samples, self.masses, self._offsets
        self._normals = self._fitted_to = None

    def _hold_patches(self, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
        """Takes what a cloud with parameters needs from a mesh's tensors, and returns the rest."""
        vertices, values = tensors.pop("vertices", None), tensors.pop("face_values", None)
        if vertices is None:
            return tensors
        corners = vertices.unflatten(-2, (-1, vertices.shape[-1]))
        self._offsets = corners - corners.mean(-2, keepdim=True)
        if "samples" not in self._parameters:
            self.samples = corners.mean(-2)
        if "masses" not in self._parameters and values is not None:
            self.masses = values * patch_sizes(vertices)
        self._fitted_to = self._shaping()
        return tensors


def _checked_columns(columns: Any, points: bool) -> Columns:
    if not points:
        raise ValueError("columns= chooses the coordinates of a cloud, so it needs points=True")
    given = list(columns) if np.iterable(columns) and not isinstance(columns, str | set) else []
    is_good = [isinstance(c, str | int | np.integer) and not isinstance(c, bool) for c in given]
    if len(given) not in (2, 3) or not all(is_good):
        raise ValueError(f"columns must be two or three names or numbers in order, got {columns!r}")
    return given


def _as_array(name: str, values: Any) -> Any:
    if isinstance(values, Tensor):
        if not in_full_graph():
            _checks.check_tensor(name, values)
        return values
    if values is None and name.endswith("values"):
        return torch.zeros(0, device="cpu")
    try:
        array = np.asanyarray(values)
    except ValueError:
        remedy = "split polygons into triangles, and make a target of each mesh"
        if name not in MeshMeasure.names:
            remedy = "make a target of each cloud, and pass them as a list"
        raise ValueError(f"{name} is ragged; {remedy}") from None
    except (RuntimeError, TypeError):  # from a tensor in a list that NumPy cannot read
        raise TypeError(
            f"{name} is a list of tensors; join them with torch.stack, or make a target of each "
            "and pass those as a list"
        ) from None
    if array.dtype.kind not in "biuf":
        remedy = "use MeshDensity.from_file" if array.dtype.kind == "U" else "convert it"
        raise TypeError(
            f"{name} must be a tensor or an array of numbers, got {type(values).__name__}; {remedy}"
        )
    if name == "samples" and np.ma.is_masked(array):
        raise ValueError("samples has masked entries; leave them out, or give them no mass")
    if name == "vertices" and np.ma.is_masked(array):
        raise ValueError("vertices has masked entries; leave out the faces that use them")
    return array


def _shape_of(array: Tensor | np.ndarray) -> Tensor:
    if isinstance(array, Tensor):
        return array
    dtype = torch.float64 if array.dtype.kind == "f" and array.size else torch.int64
    return torch.zeros((), dtype=dtype, device="cpu").expand(array.shape)
