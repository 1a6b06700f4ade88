import runpy
import shutil
from pathlib import Path

import pytest

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "scripts/find_cgal.py"))
find_cgal = SCRIPT["find_cgal"]


@pytest.fixture
def prefix(tmp_path, monkeypatch):
    """A prefix with CGAL in it, on a machine that has none elsewhere."""
    for name in ("CGAL_DIR", "CONDA_PREFIX", "HOMEBREW_PREFIX"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("sys.prefix", str(tmp_path / "python"))
    monkeypatch.setitem(find_cgal.__globals__, "PREFIXES", ())
    (tmp_path / "include/CGAL").mkdir(parents=True)
    (tmp_path / "include/CGAL/version.h").touch()
    return tmp_path


@pytest.mark.parametrize(
    ("name", "within"),
    [
        ("CGAL_DIR", ""),
        ("CGAL_DIR", "include"),
        ("CGAL_DIR", "lib/cmake/CGAL"),
        ("CONDA_PREFIX", ""),
        ("HOMEBREW_PREFIX", ""),
    ],
)
def test_headers_are_found(prefix, monkeypatch, name, within):
    monkeypatch.setenv(name, str(prefix / within))
    assert find_cgal(prefix / "build") == prefix / "include"


def test_wrong_cgal_dir_is_named(prefix, monkeypatch):
    monkeypatch.setenv("CGAL_DIR", str(prefix / "elsewhere"))
    with pytest.raises(SystemExit, match=r"CGAL_DIR is .*elsewhere"):
        find_cgal(prefix / "build")


def test_other_systems_are_told_what_to_run(prefix, monkeypatch):
    monkeypatch.setattr("platform.system", lambda: "Linux")
    monkeypatch.setattr(shutil, "which", lambda tool: tool == "dnf")
    with pytest.raises(SystemExit, match="sudo dnf install CGAL-devel"):
        find_cgal(prefix / "build")
