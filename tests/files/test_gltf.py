"""Whatever in glTF 2.0 changes the geometry is applied, or refused by name."""

import io
import json

import numpy as np
import pytest
import trimesh

import torch_sdot as ts
from problems.files import FACES, VERTICES, Gltf

QUARTER_TURN = [0, 0, 0.5**0.5, 0.5**0.5]  # about z
TURNED = VERTICES[:, [1, 0, 2]] * (-1, 1, 1)


def read(gltf):
    return ts.MeshDensity.from_file(io.BytesIO(gltf.text()))


def assert_holds(gltf, *copies, faces=FACES, atol=1e-6):
    for data in (gltf.text(), gltf.binary()):
        mesh = ts.MeshDensity.from_file(io.BytesIO(data))
        expected = np.concatenate([vertices[faces] for vertices in copies])
        np.testing.assert_allclose(mesh.vertices[mesh.faces], expected, 0, atol)


@pytest.mark.parametrize("is_indexed", [False, True])
@pytest.mark.parametrize(
    ("mode", "faces"),
    [
        (1, [[0, 1], [2, 3], [4, 5]]),
        (2, [[0, 1], [1, 2], [2, 3], [3, 4], [4, 5], [5, 0]]),
        (3, [[0, 1], [1, 2], [2, 3], [3, 4], [4, 5]]),
        (4, [[0, 1, 2], [3, 4, 5]]),
        (5, FACES),
        (6, [[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 5]]),
    ],
)
def test_every_mode(mode, faces, is_indexed):
    order = np.array([4, 1, 5, 0, 3, 2]) if is_indexed else np.arange(6)
    assert_holds(
        Gltf(indices=order if is_indexed else None, mode=mode), VERTICES, faces=order[faces]
    )


def test_points_are_a_cloud():
    with pytest.raises(ValueError, match="only points"):
        read(Gltf(mode=0))


@pytest.mark.parametrize("has_base", [False, True])
def test_sparse_accessors(has_base):
    gltf = Gltf(np.where(np.arange(6)[:, None] == 4, 9, VERTICES))
    changed = [4] if has_base else [1, 2, 3, 4, 5]
    gltf.root["accessors"][0]["sparse"] = gltf.sparse(changed, VERTICES[changed])
    if not has_base:
        del gltf.root["accessors"][0]["bufferView"]
    assert_holds(gltf, VERTICES)


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2"])
@pytest.mark.parametrize("normalized", [False, True])
def test_quantised_positions(dtype, normalized):
    gltf, limits = Gltf(), np.iinfo(dtype)
    stored = np.rint(VERTICES / 3 * limits.max)
    stored[0] = limits.min  # which is −1 if it has a sign, like the number above it
    gltf.attributes["POSITION"] = gltf.accessor(stored, dtype, normalized=normalized)
    gltf.root["extensionsRequired"] = ["KHR_mesh_quantization", "KHR_texture_transform"]
    assert_holds(gltf, np.clip(stored / limits.max, -1, 1) if normalized else stored)


def test_interleaved_rows():
    gltf = Gltf()
    view = gltf.view(np.hstack([np.ones((6, 2)), VERTICES]).astype("f4"), byteStride=20)
    gltf.root["accessors"][0] |= {"bufferView": view, "byteOffset": 8}
    assert_holds(gltf, VERTICES)


def test_nodes_scale_turn_and_then_move_within_their_parents():
    gltf, mirror = Gltf(), np.diag([-1.0, 1, 1, 1])
    mirror[2, 3] = 7
    gltf.node |= {"translation": [1, 2, 3], "rotation": QUARTER_TURN, "scale": [2, 1, 1]}
    gltf.root["nodes"].append({"matrix": mirror.T.ravel().tolist(), "children": [0]})
    gltf.root["scenes"] = [{"nodes": [1]}]
    expected = (TURNED * (1, 2, 1) + (1, 2, 3)) * (-1, 1, 1) + (0, 0, 7)
    assert_holds(gltf, expected)
    other = trimesh.load_mesh(io.BytesIO(gltf.binary()), "glb", process=False)
    np.testing.assert_allclose(other.vertices, expected, 0, 1e-6)


def test_only_the_visible_nodes_of_the_default_scene_count():
    gltf = Gltf()
    hidden = {"extensions": {"KHR_node_visibility": {"visible": False}}, "children": [3]}
    gltf.root["nodes"] += [{"mesh": 0, "scale": [2, 2, 2]}, hidden, {"mesh": 0}]
    gltf.root |= {"scene": 1, "scenes": [{"nodes": [0]}, {"nodes": [1, 2]}]}
    assert_holds(gltf, 2 * VERTICES)
    del gltf.root["scenes"], gltf.root["scene"]
    assert_holds(gltf, VERTICES, 2 * VERTICES)
    del gltf.root["nodes"]
    assert_holds(gltf, VERTICES)


def test_morph_targets_take_the_weights_of_the_node_or_else_the_mesh():
    gltf = Gltf()
    moves = gltf.accessor(VERTICES), gltf.accessor(np.ones((6, 3)))
    gltf.primitive["targets"] = [{"POSITION": index} for index in moves]
    assert_holds(gltf, VERTICES)
    gltf.mesh["weights"] = [0.5, 0]
    assert_holds(gltf, 1.5 * VERTICES)
    gltf.node["weights"] = [0, -2]
    assert_holds(gltf, VERTICES - 2)


def test_a_skin_follows_its_joints_and_not_its_node():
    gltf, unbind = Gltf(), np.eye(4)
    unbind[2, 3] = -1
    gltf.node |= {"skin": 0, "translation": [50, 0, 0]}
    gltf.root["nodes"] += [{"rotation": QUARTER_TURN, "children": [2]}, {"translation": [4, 0, 0]}]
    inverses = gltf.accessor([np.eye(4).ravel(), unbind.T.ravel()])
    gltf.root["skins"] = [{"joints": [1, 2], "inverseBindMatrices": inverses}]
    shares = np.linspace(0, 1, 6)[:, None]
    for k, weights in enumerate((1 - shares, shares)):
        gltf.attributes[f"JOINTS_{k}"] = gltf.accessor(np.full((6, 4), k), "u2")
        gltf.attributes[f"WEIGHTS_{k}"] = gltf.accessor(weights * (0, 1, 0, 0))
    assert_holds(gltf, TURNED + shares * (0, 4, -1))


def test_instances_lie_within_their_node():
    gltf = Gltf()
    attributes = {
        "TRANSLATION": gltf.accessor([[1, 0, 0], [0, 0, 5]]),
        "ROTATION": gltf.accessor([[0, 0, 0, 1], QUARTER_TURN]),
    }
    gltf.node["extensions"] = {"EXT_mesh_gpu_instancing": {"attributes": attributes}}
    gltf.node["scale"] = [2, 2, 2]
    assert_holds(gltf, 2 * np.add(VERTICES, (1, 0, 0)), 2 * np.add(TURNED, (0, 0, 5)))


@pytest.mark.parametrize(
    ("message", "change"),
    [
        *(
            (f"needs the extension {name}", {"extensionsRequired": [name]})
            for name in ("KHR_draco_mesh_compression", "EXT_meshopt_compression", "ACME_warp")
        ),
        ("version 2", {"asset": {"version": "1.0"}}),
        ("two parents", {"nodes": [{"children": [1, 1]}, {"mesh": 0}]}),
        ("its own ancestor", {"nodes": [{"mesh": 0, "children": [0]}]}),
        ("number -1 of 1 meshes", {"nodes": [{"mesh": -1}]}),
        ("mode 7", {"meshes": [{"primitives": [{"attributes": {"POSITION": 0}, "mode": 7}]}]}),
        ("limit of 10,000,000", {"accessors": [{"count": 10**10, "type": "VEC3"}]}),
        ("no data", {"accessors": [{"count": 10**7, "type": "VEC3", "componentType": 5126}]}),
        ("past the end", {"bufferViews": [{"buffer": 0, "byteLength": 60}]}),
    ],
)
def test_refusals(message, change):
    gltf = Gltf()
    gltf.root |= change
    with pytest.raises(ValueError, match=message):
        read(gltf)


def test_an_index_cannot_reach_into_the_next_primitive():
    gltf = Gltf(indices=[0, 1, 6])
    gltf.mesh["primitives"] *= 2
    with pytest.raises(ValueError, match="bad index 6"):
        read(gltf)


@pytest.fixture
def saved(tmp_path):
    gltf = Gltf()
    (tmp_path / "my data.bin").write_bytes(gltf.buffer)
    (tmp_path / "inner").mkdir()

    def save(uri, name="model.gltf"):
        (tmp_path / name).write_text(json.dumps(gltf.root | {"buffers": [{"uri": uri}]}))
        return tmp_path / name

    return save


def test_buffers_come_from_the_folder(saved):
    assert np.array_equal(ts.MeshDensity.from_file(saved("my%20data.bin")).vertices, VERTICES)
    for message, *arguments in [
        ("never opened", "http://localhost/a.bin"),
        ("not in its folder", "gone.bin"),
        ("not in its folder", "../my%20data.bin", "inner/model.gltf"),
    ]:
        with pytest.raises(ValueError, match=message):
            ts.MeshDensity.from_file(saved(*arguments))


@pytest.mark.parametrize("name", ["a\u3000b.bin", "a\u202fb\u2212c.bin"])
def test_a_buffer_may_be_a_link_with_any_name(saved, name):
    path = saved(name, "inner/model.gltf")
    path.write_text(json.dumps(json.loads(path.read_text()), ensure_ascii=False), "utf-16")
    (path.parent / name).symlink_to("../my data.bin")
    assert np.array_equal(ts.MeshDensity.from_file(path).vertices, VERTICES)
    for outside in (path.parents[1] / "my data.bin", "a/../../my data.bin"):
        with pytest.raises(ValueError, match="not in its folder"):
            ts.MeshDensity.from_file(saved(str(outside), "inner/model.gltf"))


@pytest.mark.parametrize("in_one_mesh", [True, False])
def test_primitives_share_the_vertices_of_one_accessor(in_one_mesh):
    gltf = Gltf()
    groups = [gltf.primitive | {"indices": gltf.accessor(face[:, None], "u2")} for face in FACES]
    meshes = [groups] if in_one_mesh else [[group] for group in groups]
    gltf.root["meshes"] = [{"primitives": primitives} for primitives in meshes]
    del gltf.root["nodes"], gltf.root["scenes"]
    assert np.array_equal(read(gltf).vertices, VERTICES)
    assert_holds(gltf, VERTICES)
