import gzip
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import trimesh
from PIL import Image

from problems import files, workloads
from support import scalars
from torch_sdot._cli import main
from torch_sdot._files import drawings


@pytest.fixture(autouse=True)
def _picture(tmp_path, monkeypatch):
    """60 by 40: the top half has four times the ink of the bottom half."""
    monkeypatch.chdir(tmp_path)
    Image.fromarray(np.repeat([55, 205], 1200).reshape(40, 60).astype(np.uint8)).save("in.png")
    Image.new("L", (4, 4), 255).save("white.png")


def stipple(*arguments):
    try:
        return main(["stipple", "-n", "300", *arguments])
    except SystemExit as stop:
        return stop.code


@pytest.mark.parametrize(
    ("options", "share"),
    [
        ([], 0.8),
        (["--objective", "voronoi", "--method", "lloyd"], 0.8),
        (["--periodic", "--method", "newton"], 0.8),
        (["--max-size", "30"], 0.8),
        (["--invert"], 55 / 260),
        (["--gamma", "2"], 16 / 17),
        (["--white", "205"], 1),
    ],
)
def test_dark_means_more_dots(options, share):
    assert stipple("in.png", "-o", "out.npy", *options) == 0
    dots = np.load("out.npy")
    assert dots.shape == (300, 2) and (dots >= 0).all() and (dots <= (60, 40)).all()
    assert (dots[:, 1] < 20).mean() == pytest.approx(share, abs=0.04)


def test_formats_agree():
    for suffix in ("npy", "csv", "SVG", "png"):
        assert stipple("in.png", "-o", f"out.{suffix}", "--seed", "5") == 0
    dots = np.load("out.npy")
    np.testing.assert_array_equal(np.loadtxt("out.csv", delimiter=",", skiprows=1), dots)
    circles = ElementTree.parse("out.SVG").findall(".//{*}circle")
    centres = [(float(c.get("cx")), float(c.get("cy"))) for c in circles]
    np.testing.assert_allclose(centres, dots, atol=1e-4)
    drawn = np.asarray(Image.open("out.png").convert("L"))
    columns, rows = (dots * len(drawn) / 40).astype(int).T
    assert drawn[rows, columns].max() < 50 and drawn.mean() > 128


@pytest.mark.parametrize("options", [[], ["--objective", "voronoi"], ["--max-size", "160"]])
def test_dots_lie_on_ink(options):
    ink = workloads.image("text") > 0.5
    Image.fromarray(~ink).save("text.png")
    assert stipple("text.png", "-o", "out.npy", *options) == 0
    columns, rows = np.load("out.npy").astype(int).T
    assert ink[rows, columns].all()


def test_a_page_for_a_plotter():
    assert (
        stipple("in.png", "-o", "out.svg", "--page", "A4", "--pen-width", "0.4", "--radius", "0.5")
        == 0
    )
    svg = ElementTree.parse("out.svg").getroot()
    assert [svg.get(key) for key in ("width", "height", "viewBox")] == [
        "210mm",
        "297mm",
        "0 0 210 297",
    ]
    (group,) = svg
    assert group.get("stroke-width") == "0.4" and {dot.get("r") for dot in group} == {"0.3"}
    centres = np.array([(float(dot.get("cx")), float(dot.get("cy"))) for dot in group])
    assert (np.abs(centres - (105, 148.5)).max(0) / (95, 95 * 2 / 3)) == pytest.approx(
        0.95, abs=0.05
    )


def test_a_page_as_a_picture_prints_in_its_true_size():
    assert stipple("in.png", "-o", "out.png", "--page", "a4") == 0
    with Image.open("out.png") as page:
        np.testing.assert_allclose(25.4 * np.divide(page.size, page.info["dpi"]), (210, 297), 2e-4)


def test_a_gzipped_mesh_is_not_taken_for_a_volume():
    Path("part.obj.gz").write_bytes(gzip.compress(files.obj()))
    assert main(["sample", "part.obj.gz", "-n", "5", "-o", "out.npy"]) == 0
    assert np.load("out.npy").shape == (5, 3)


def test_samples_lie_evenly_on_the_surface():
    trimesh.creation.box((20, 20, 20)).apply_translation((100, 0, 0)).export("box.obj")
    for suffix in ("npy", "csv", "ply"):
        assert main(["sample", "box.obj", "-n", "240", "-o", f"out.{suffix}"]) == 0
    points = np.load("out.npy")
    np.testing.assert_array_equal(np.loadtxt("out.csv", delimiter=",", skiprows=1), points)
    np.testing.assert_array_equal(trimesh.load("out.ply").vertices, points)
    arms = np.abs(points - (100, 0, 0))
    np.testing.assert_allclose(arms.max(1), 10, atol=1e-9)
    assert np.bincount(arms.argmax(1)) == pytest.approx(80, abs=10)


def test_logdir():
    assert stipple("in.png", "-o", "out.csv", "--logdir", "log", "--steps", "3") == 0
    losses = scalars("log", "train/loss")
    assert len(losses) == 4 and losses[-1] < losses[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.png -o out.svg", "missing.png"),
        ("in.png -o out.pdf", "must end in one of"),
        ("in.png -o nowhere/out.svg", "cannot write"),
        ("in.png -o in.png", "would replace the picture"),
        ("white.png -o out.svg", "try --invert"),
        ("in.png -o out.svg -n 0", "n must be at least 1"),
        ("in.png -o out.svg --seed -1", "seed must be"),
        ("in.png -o out.svg --method adam", "invalid choice"),
        ("in.png", "required"),
        ("in.png -o out.svg --gamma 0", "positive number"),
        ("in.png -o out.svg --white 0.9", "leave no ink"),
        ("in.png -o out.svg --page huge", "WIDTHxHEIGHT"),
        ("in.png -o out.svg --page 20x20", "--margin"),
        ("in.png -o out.svg --pen-width 0.3", "needs --page"),
        ("in.png -o out.svg --margin 5", "--margin is in millimetres, so it needs --page"),
    ],
)
def test_errors_are_one_line(capsys, arguments, message):
    assert stipple(*arguments.split()) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_failed_write_keeps_the_old_file(monkeypatch):
    def fill_the_disk(drawing, file):
        file.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setitem(drawings.WRITERS, ".csv", fill_the_disk)
    Path("out.csv").write_text("old")
    assert stipple("in.png", "-o", "out.csv") == 1
    assert Path("out.csv").read_text() == "old"
    assert sorted(p.name for p in Path().iterdir()) == ["in.png", "out.csv", "white.png"]


@pytest.mark.parametrize(
    "command",
    [[sys.executable, "-m", "torch_sdot"], [Path(sys.executable).with_name("torch-sdot")]],
)
def test_entry_points(command):
    subprocess.run([*command, "stipple", "in.png", "-n", "20", "-o", "out.npy"], check=True)
    assert np.load("out.npy").shape == (20, 2)
