"""What a release gives besides the code: the site of the manual, the citation and the notices."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torch_sdot as ts

ROOT = Path(__file__).parents[2]


def test_the_citation_has_this_version():
    assert f"\nversion: {ts.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_built_package_has_a_notice_for_each_library_in_it():
    sources = "".join(path.read_text() for path in (ROOT / "csrc").rglob("*.[hc]*"))
    libraries = set(re.findall(r"#include <(\w+)/", sources)) - {"sys"}
    built = max(ROOT.glob("build/lib*/torch_sdot/NOTICES.txt"), key=lambda p: p.stat().st_mtime)
    notices = built.read_text("utf-8")
    assert len(libraries) >= 4
    assert {name.lower() for name in libraries} <= set(notices.lower().splitlines())
    assert "Mozilla Public License" in notices and "Boost Software License" in notices


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^\.\. auto\w+:: (\w+)", (ROOT / "docs/reference.rst").read_text(), re.M)
    assert sorted(listed) == sorted({*ts.__all__, *ts.optim.__all__} - {"optim"})


def test_broken_links_fail_the_site(tmp_path):
    pytest.importorskip("myst_parser")
    for name in ("docs/conf.py", "docs/site.css"):
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / "docs").mkdir()
    (tmp_path / "docs/page.md").write_text("# Page\n\n## Part\n\n$x^2$\n")

    def build(links):
        (tmp_path / "README.md").write_text(f"# Title\n\n| [Page](docs/page.md) |\n\n{links}\n")
        (options,) = re.findall(r"sphinx-build (.*?) -c ", (ROOT / "run").read_text())
        command = [sys.executable, "-m", "sphinx", *options.split(), ".", "build"]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    assert build("[a](docs/page.md#part)").returncode == 0
    assert "<msup>" in (tmp_path / "build/docs/page.html").read_text()
    failed = build("[a](docs/page.md#no-part) [b](docs/no-page.md) ![c](no-picture.png)")
    assert failed.returncode
    assert all(name in failed.stderr for name in ("no-part", "no-page", "no-picture"))
