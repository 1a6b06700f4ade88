"""The default scene of a glTF 2.0 file, in its default pose.

Section 3 of the specification has the rules: 3.5 for nodes, 3.7.2 for meshes and morph targets, and
3.7.3 for skins.
"""

import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..._devices import Array
from ..streams import RefusedError
from .gltf_data import Document
from .polygons import Faces, Geometry, check_counts, checked_indices, windows

_POINTS, _LINES, _LINE_LOOP, _LINE_STRIP, _TRIANGLES, _TRIANGLE_STRIP, _TRIANGLE_FAN = range(7)
_INSTANCES, _VISIBILITY = "EXT_mesh_gpu_instancing", "KHR_node_visibility"
_APPLIED = ("KHR_mesh_quantization", _INSTANCES, _VISIBILITY)
# These change how a scene looks or moves, and not where it is.
_IRRELEVANT = re.compile(r"[A-Z]+_(materials|texture|lights|techniques|xmp|animation)(_\w+)?")
_DRACO = "KHR_draco_mesh_compression"


def read_gltf(data: bytes, folder: Path | None) -> Geometry:
    document = Document(data, folder)
    _check_support(document.root)
    if "nodes" not in document.root:  # a library of meshes
        document.root["nodes"] = [{"mesh": k} for k in range(len(document.root.get("meshes", ())))]
    matrices = _world_matrices(document)
    vertices, faces, vertex_count, face_count = [np.zeros((0, 3))], [], 0, 0
    for index in _shown_nodes(document):
        node = document.item("nodes", index)
        mesh = document.item("meshes", node["mesh"]) if "mesh" in node else {}
        for primitive in mesh.get("primitives", ()):
            document.count_work(0)
            if "POSITION" not in primitive["attributes"]:
                continue
            places = _morphed(document, primitive, node.get("weights", mesh.get("weights", ())))
            rows = _simplices(document, primitive, len(places))
            if "skin" in node and "JOINTS_0" in primitive["attributes"]:
                places = _skinned(document, primitive, node["skin"], matrices, places)
                copies = np.eye(4)[None]  # the joints alone place it
            else:
                copies = matrices[index] @ _instances(document, node)
            starts = vertex_count + len(places) * np.arange(len(copies))
            vertex_count += len(copies) * len(places)
            face_count += len(copies) * len(rows)
            check_counts(face_count, vertex_count)
            placed = places @ copies[:, :3, :3].transpose(0, 2, 1) + copies[:, None, :3, 3]
            vertices.append(placed.reshape(-1, 3))
            faces.append(Faces.of_rows((starts[:, None, None] + rows).reshape(-1, rows.shape[1])))
    return Geometry(np.concatenate(vertices), Faces.joined(faces))


def _check_support(root: dict[str, Any]) -> None:
    if not {"asset", "meshes", "accessors"} & root.keys():
        raise RefusedError("is JSON, but not glTF, so it is not a mesh that can be read")
    version = str(root.get("asset", {}).get("version", 2))
    if not version.startswith("2") or isinstance(root.get("meshes"), dict):
        raise RefusedError("is not in version 2 of glTF, which alone can be read; export it again")
    for name in root.get("extensionsRequired", ()):
        if name not in _APPLIED and not _IRRELEVANT.fullmatch(name):
            raise RefusedError(
                f"needs the extension {name}, which cannot be read; export it without"
            )


def _matrices(translations: Any, rotations: Any, scales: Any) -> Array:
    from scipy.spatial.transform import Rotation

    count = max(map(len, (translations, rotations, scales)))
    turns = Rotation.from_quat(np.array(rotations, float)).as_matrix()
    matrices = np.tile(np.eye(4), (count, 1, 1))
    matrices[:, :3, :3], matrices[:, :3, 3] = turns * np.asarray(scales)[:, None], translations
    return matrices


_NEUTRAL = {"translation": (0, 0, 0), "rotation": (0, 0, 0, 1), "scale": (1, 1, 1)}


def _local_matrix(node: Any) -> Array:
    if "matrix" in node:
        return np.array(node["matrix"], float).reshape(4, 4).T
    if not node.keys() & _NEUTRAL.keys():
        return np.eye(4)
    return _matrices(*([node.get(name, neutral)] for name, neutral in _NEUTRAL.items()))[0]


def _instances(document: Document, node: Any) -> Array:
    given = node.get("extensions", {}).get(_INSTANCES, {}).get("attributes", {})
    if not given.keys() & {name.upper() for name in _NEUTRAL}:
        return np.eye(4)[None]
    parts = (
        document.accessor(given[name.upper()], f"VEC{len(neutral)}")
        if name.upper() in given
        else [neutral]
        for name, neutral in _NEUTRAL.items()
    )
    return _matrices(*parts)


def _roots(document: Document) -> list[int]:
    nodes = document.root["nodes"]
    children = [child for node in nodes for child in node.get("children", ())]
    if len(distinct := set(children)) < len(children):
        raise ValueError("a node has two parents")
    return [index for index in range(len(nodes)) if index not in distinct]


def _world_matrices(document: Document) -> dict[int, Array]:
    matrices, waiting = {}, [(index, np.eye(4)) for index in _roots(document)]
    while waiting:
        index, parent = waiting.pop()
        node = document.item("nodes", index)
        document.count_work(0)
        matrices[index] = parent @ _local_matrix(node)
        waiting += [(child, matrices[index]) for child in node.get("children", ())]
    if len(matrices) < len(document.root["nodes"]):
        raise ValueError("a node is its own ancestor")
    return matrices


def _shown_nodes(document: Document) -> list[int]:
    if document.root.get("scenes"):
        roots = document.item("scenes", document.root.get("scene", 0)).get("nodes", [])
    else:
        roots = _roots(document)
    shown: dict[int, None] = {}
    waiting = roots[::-1]
    while waiting:
        node = document.item("nodes", index := waiting.pop())
        is_visible = node.get("extensions", {}).get(_VISIBILITY, {}).get("visible", True)
        if is_visible and index not in shown:
            shown[index] = None
            waiting += node.get("children", [])[::-1]
    return list(shown)


def _morphed(document: Document, primitive: Any, weights: Any) -> Array:
    index = primitive["attributes"]["POSITION"]
    has_fallback = "bufferView" in document.item("accessors", index)
    if _DRACO in primitive.get("extensions", ()) and not has_fallback:
        raise RefusedError(f"needs the extension {_DRACO}, which cannot be read; export it without")
    places = document.accessor(index, "VEC3").astype(float)
    for target, weight in zip(primitive.get("targets", ()), weights, strict=False):
        if weight and "POSITION" in target:
            places += float(weight) * _per_vertex(document, target["POSITION"], "VEC3", places)
    return places


def _skinned(
    document: Document, primitive: Any, index: int, matrices: dict[int, Array], places: Array
) -> Array:
    skin, attributes = document.item("skins", index), primitive["attributes"]
    document.count_work(100 * len(skin["joints"]))
    joints = np.array([matrices[joint] for joint in skin["joints"]])
    if "inverseBindMatrices" in skin:
        inverses = document.accessor(skin["inverseBindMatrices"], "MAT4")[: len(joints)]
        joints = joints @ inverses.reshape(-1, 4, 4).transpose(0, 2, 1)
    posed, totals = np.zeros_like(places), np.zeros((len(places), 1))
    for k in itertools.takewhile(lambda k: f"JOINTS_{k}" in attributes, itertools.count()):
        chosen = _per_vertex(document, attributes[f"JOINTS_{k}"], "VEC4", places)
        weights = _per_vertex(document, attributes[f"WEIGHTS_{k}"], "VEC4", places)
        for joint, weight in zip(chosen.T, weights.T, strict=True):
            moves = joints[checked_indices(np.where(weight, joint, 0), len(joints)), :3]
            moved = np.einsum("nij,nj->ni", moves[..., :3], places) + moves[..., 3]
            posed, totals = posed + weight[:, None] * moved, totals + weight[:, None]
    # The weights should sum to one, but are rounded. A vertex without any stays where it is.
    return np.where(totals > 0, posed / totals, places)


def _per_vertex(document: Document, index: int, kind: str, places: Array) -> Array:
    rows = document.accessor(index, kind, zeros=len(places))
    if len(rows) != len(places):
        raise ValueError(f"accessor {index} has {len(rows):,} rows for {len(places):,} vertices")
    return rows.astype(float)


def _simplices(document: Document, primitive: Any, count: int) -> np.ndarray:
    if "indices" in primitive:
        indices = checked_indices(document.accessor(primitive["indices"], "SCALAR")[:, 0], count)
    else:
        indices = np.arange(count)
    mode = primitive.get("mode", _TRIANGLES)
    if mode == _POINTS:
        return np.zeros((0, 2), int)
    if mode in (_LINES, _TRIANGLES):
        size = 2 if mode == _LINES else 3
        return indices[: len(indices) // size * size].reshape(-1, size)
    if mode in (_LINE_STRIP, _LINE_LOOP):
        return windows(np.append(indices, indices[: int(mode == _LINE_LOOP)]), 2)
    if mode == _TRIANGLE_STRIP:
        return windows(indices, 3)
    if mode == _TRIANGLE_FAN:
        rim = windows(indices[1:], 2)
        return np.column_stack([indices[:1].repeat(len(rim)), rim])
    raise RefusedError(f"has a primitive of the mode {mode!r}, which glTF 2.0 does not define")
