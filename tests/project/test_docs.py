"""The README and the docs: their code runs, their links lead somewhere, and their tables hold."""

import re
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch

import torch_sdot as ts
from problems import files

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", list(filter(python_blocks, PAGES)), ids=lambda page: page.name)
def test_code_runs(page, tmp_path, monkeypatch):
    shutil.copy(ROOT / "problems/images/horse.png", tmp_path / "photo.png")
    (tmp_path / "model.obj").write_bytes(files.obj())
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in python_blocks(page):
        exec(compile(block, page.name, "exec"), namespace)
    plt.close("all")
    assert "ts" in namespace


def test_the_recipes_for_other_optimisers_go_on_where_the_defaults_stop():
    """The network only adjusts points that are nearly optimal, so W2² and its slope are tiny."""
    loss_fn, (*_, recipe) = (
        ts.W2Loss(torch.ones(1, 1)),
        python_blocks(ROOT / "docs/second-order.md"),
    )
    points = ts.blue_noise(loss_fn.density, 10_000, steps=0).points
    found = {"torch": torch, "loss_fn": lambda moves: loss_fn(points + 0.01 * moves)}
    exec(recipe, found)
    before = found["objective"](found["start"]).item()
    for result in (found["by_scipy"], found["by_torchmin"]):
        assert result.nit == 5 and result.fun < 0.99 * before
    exec(recipe.replace("len(noise) * ", "").replace('"gtol": 1e-8', '"disp": 0'), found)
    assert found["by_scipy"].nit == 0


@each_page
def test_links_and_anchors_resolve(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@each_page
def test_each_row_of_a_table_is_one_line_with_all_its_cells(page):
    for paragraph in prose(page).split("\n\n"):
        rows = [row.strip().replace("\\|", "") for row in paragraph.strip().splitlines()]
        if rows and rows[0].startswith("|"):
            assert [row for row in rows if row.count("|") != rows[0].count("|")] == []
