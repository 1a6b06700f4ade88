"""The default scene of a glTF 2.0 file, in its default pose.

Section 3 of the specification has the rules: 3.5 for nodes, 3.7.2 for meshes and morph targets, and
3.7.3 for skins.
"""

import itertools
import re
from typing import Any

import numpy as np

from ..._devices import Array
from ..streams import RefusedError
from .content import Content
from .gltf_data import Document
from .polygons import Faces, Geometry, checked_indices, windows

_POINTS, _LINES, _LINE_LOOP, _LINE_STRIP, _TRIANGLES, _TRIANGLE_STRIP, _TRIANGLE_FAN = range(7)
_INSTANCES, _VISIBILITY = "EXT_mesh_gpu_instancing", "KHR_node_visibility"
_APPLIED = ("KHR_mesh_quantization", _INSTANCES, _VISIBILITY)
# These change how a scene looks or moves, and not where it is.
_IRRELEVANT = re.compile(r"[A-Z]+_(materials|texture|lights|techniques|xmp|animation)(_\w+)?")
_UNSUPPORTED = "needs the extension {}, which cannot be read; export it without"
_NEUTRAL = {"translation": (0, 0, 0), "rotation": (0, 0, 0, 1), "scale": (1, 1, 1)}
_SHAPING = re.compile("POSITION|JOINTS_|WEIGHTS_")
_DRACO = "KHR_draco_mesh_compression"


def is_gltf(content: Content) -> object:
    return re.match(rb'(?s)\s*\{.*?"(asset|accessors|buffer(View)?s?)"', content.text_head)


def read_gltf(content: Content) -> Geometry:
    document = Document(content)
    for name in document.root.get("extensionsRequired", ()):
        if name not in _APPLIED and not _IRRELEVANT.fullmatch(name):
            raise RefusedError(_UNSUPPORTED.format(name))
    if "nodes" not in document.root:  # a library of meshes
        document.root["nodes"] = [{"mesh": k} for k in range(len(document.root.get("meshes", ())))]
    matrices, shown = _scene(document)
    vertices, faces, vertex_count, face_count = [np.zeros((0, 3))], [], 0, 0
    known: dict[tuple[str, bytes], tuple[np.ndarray, int]] = {}  # each copy's start, and its size
    for index in shown:
        node = document.item("nodes", index)
        mesh = document.item("meshes", node["mesh"]) if "mesh" in node else {}
        weights, instances = (
            node.get("weights", mesh.get("weights", ())),
            _extension(node, _INSTANCES),
        )
        for primitive in mesh.get("primitives", ()):
            document.count_work(0)
            if "POSITION" not in (attributes := primitive["attributes"]):
                continue
            # Primitives that differ only in their indices and looks share their vertices.
            shaping = sorted(each for each in attributes.items() if _SHAPING.match(each[0]))
            pose = shaping, primitive.get("targets"), weights, node.get("skin"), instances
            if (key := (repr(pose), matrices[index].tobytes())) not in known:
                places = _morphed(document, primitive, weights)
                if "skin" in node and "JOINTS_0" in attributes:
                    places = _skinned(document, primitive, node["skin"], matrices, places)
                    copies = np.eye(4)[None]  # the joints alone place it
                else:
                    copies = matrices[index] @ _instances(document, instances)
                known[key] = vertex_count + len(places) * np.arange(len(copies)), len(places)
                content.check_counts(0, vertex_count := vertex_count + len(copies) * len(places))
                placed = places @ copies[:, :3, :3].transpose(0, 2, 1) + copies[:, None, :3, 3]
                vertices.append(placed.reshape(-1, 3))
            starts, rows = known[key][0], _simplices(document, primitive, known[key][1])
            content.check_counts(face_count := face_count + len(starts) * len(rows))
            faces.append(Faces.of_rows((starts[:, None, None] + rows).reshape(-1, rows.shape[1])))
    return Geometry(np.concatenate(vertices), Faces.joined(faces))


def _extension(node: Any, name: str) -> Any:
    return node.get("extensions", {}).get(name, {})


def _matrices(given: dict[str, Any]) -> Array:
    """For rows of translations, rotations and scales, any of which may be missing."""
    from scipy.spatial.transform import Rotation

    moves, turns, scales = (np.array(given.get(k, [row]), float) for k, row in _NEUTRAL.items())
    matrices = np.tile(np.eye(4), (max(map(len, (moves, turns, scales))), 1, 1))
    matrices[:, :3, :3] = Rotation.from_quat(turns).as_matrix() * scales[:, None]
    matrices[:, :3, 3] = moves
    return matrices


def _instances(document: Document, extension: Any) -> Array:
    indices = {name.lower(): index for name, index in extension.get("attributes", {}).items()}
    kinds = {name: f"VEC{len(row)}" for name, row in _NEUTRAL.items() if name in indices}
    given = {name: document.accessor(indices[name], kind) for name, kind in kinds.items()}
    return _matrices(given) if given else np.eye(4)[None]


def _scene(document: Document) -> tuple[dict[int, Array], list[int]]:
    """The matrix that places each node in the world, and the nodes that are shown."""
    nodes, scenes = document.root["nodes"], document.root.get("scenes")
    children = {child for node in nodes for child in node.get("children", ())}
    chosen = scenes and document.item("scenes", document.root.get("scene", 0)).get("nodes", [])
    listed = {id(document.item("nodes", index)) for index in chosen or ()}
    waiting = [(k, np.eye(4), not scenes) for k in range(len(nodes))[::-1] if k not in children]
    matrices, shown = {}, []
    while waiting:
        index, matrix, is_shown = waiting.pop()
        node = document.item("nodes", index)
        document.count_work(0)
        if index in matrices:
            raise ValueError("a node has two parents")
        if "matrix" in node:
            matrix = matrix @ np.array(node["matrix"], float).reshape(4, 4).T
        elif given := {name: [node[name]] for name in _NEUTRAL if name in node}:
            matrix = matrix @ _matrices(given)[0]
        is_visible = _extension(node, _VISIBILITY).get("visible", True)
        matrices[index], is_shown = matrix, (is_shown or id(node) in listed) and is_visible
        shown += [index] if is_shown else []
        waiting += [(child, matrix, is_shown) for child in node.get("children", [])[::-1]]
    if len(matrices) < len(nodes):
        raise ValueError("a node is its own ancestor")
    return matrices, shown


def _morphed(document: Document, primitive: Any, weights: Any) -> Array:
    index = primitive["attributes"]["POSITION"]
    has_fallback = "bufferView" in document.item("accessors", index)
    if _DRACO in primitive.get("extensions", ()) and not has_fallback:
        raise RefusedError(_UNSUPPORTED.format(_DRACO))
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
