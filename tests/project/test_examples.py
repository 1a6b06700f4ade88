"""The examples, briefly."""

import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch

from support import assert_close, logged, scalars

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "training_examples"


@pytest.fixture
def run_example(monkeypatch):
    def run(name, logdir, arguments):
        monkeypatch.setattr(sys, "argv", [name, "--logdir", str(logdir), *arguments.split()])
        return runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")

    yield run
    plt.close("all")


@pytest.mark.parametrize("name", ["fit_photograph", "train_generator", "fit_density"])
def test_training_lowers_the_loss(run_example, tmp_path, name):
    run_example(name, tmp_path, "--steps 60" + ("" if name == "fit_density" else " --points 200"))
    losses = scalars(tmp_path, "train/loss")
    assert losses[-1] < 0.3 * losses[0]
    assert logged(tmp_path).Images("plan") and (tmp_path / "final.png").exists()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("deform_sphere", "--steps 40 --points 200"),
        ("one_line", "--rounds 4"),
        ("fit_scan", "--steps 15 --points 50"),
    ],
)
def test_fitting_a_shape_lowers_the_loss(run_example, tmp_path, name, options):
    run_example(name, tmp_path, options)
    losses = scalars(tmp_path, "train/loss")
    assert losses[-1] < 0.3 * losses[0] and (tmp_path / "final.png").exists()


def test_shape_autoencoder_has_a_lower_emd_than_chamfer(run_example, tmp_path):
    options = "--steps 60 --seeds 1 --points 128 --shapes 8"
    scores = run_example("shape_autoencoder", tmp_path, options)["scores"]
    ours, theirs = (scores[name][0] for name in ("W2²", "Chamfer, equal steps"))
    assert ours[0] < theirs[0] and plt.imread(tmp_path / "final.png").std() > 0.02


def test_trimming_registers_a_partial_scan(run_example, tmp_path):
    errors = run_example("register_scan", tmp_path, "--starts 1 --steps 30")["errors"]
    assert errors["trimmed W2"][0] < 0.02 < errors["W2"][0]


@pytest.mark.parametrize(("name", "options"), [("overview", "--steps 0"), ("laguerre_cells", "")])
def test_pictures_of_the_docs(run_example, tmp_path, name, options):
    run_example(name, tmp_path, options)
    assert plt.imread(tmp_path / "final.png").std() > 0.1


def test_a_blot_drags_w1_less_than_w2(run_example, tmp_path):
    errors = run_example("robust_fit", tmp_path, "--points 20")["errors"]
    assert errors[1] < errors[2] / 2


def test_several_inks_keep_clear_of_each_other(run_example, tmp_path):
    before, after = run_example("several_inks", tmp_path, "--points 1000")["shares"]
    assert before > 0.3 and after < 0.02
    assert logged(tmp_path).Images("cyan/plan") and len(scalars(tmp_path, "union/train/loss")) == 20


def test_a_polycrystal_has_its_volumes_in_the_file(run_example, tmp_path):
    import pyvista

    found = run_example("polycrystal", tmp_path, "--grains 60 --steps 10")
    assert found["areas"][1] < 0.95 * found["areas"][0]
    saved = pyvista.read(tmp_path / "polycrystal.vtu")
    sizes = [saved.extract_cells(i).volume for i in range(60)]
    assert_close(torch.tensor(sizes, dtype=torch.float64), found["volumes"], 1e-4)


def test_the_gradient_of_a_dam_break_is_exact_and_steers_it(run_example, tmp_path):
    found = run_example("dam_break", tmp_path, "--side 6 --steps 30")
    assert found["losses"][-1] < 0.02 * found["losses"][0]

    def loss(coefficients):
        return found["loss_fn"](found["simulate"](found["basis"][:, :2] @ coefficients)[0])

    start = torch.tensor([[0.3, 0.1], [0.1, -0.2]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(loss, start, atol=1e-7, rtol=1e-5)


def test_counting(run_example, tmp_path):
    errors = run_example("count_objects", tmp_path, "--steps 100")["errors"]
    assert errors["transport"] < 1.5  # guessing the mean is off by 4
    assert logged(tmp_path / "transport").Images("plan")


def test_tileable_blue_noise(run_example, tmp_path):
    measured = run_example("tileable_blue_noise", tmp_path, "--seeds 2")
    assert measured["nyquist"] >= 0.88
    assert measured["spectra"].max() < 1024 / 10


def test_paper_experiments(run_example, tmp_path):
    run_example("paper_experiments", tmp_path, "--quick")
    assert {p.stem for p in tmp_path.glob("*.png")} == {"stippling", "blue_noise", "adding_a_point"}
    losses = scalars(tmp_path / "blue noise/20 points/Newton (trust region)", "train/loss")
    assert losses[-1] < losses[0]


def test_autoencoder_resumes_under_torchrun(run_example, tmp_path):
    """Three steps alone and then three on two ranks give what six alone give."""
    options = "--points 16 --batch 10 --steps"
    run_example("autoencoder", tmp_path / "whole", f"{options} 6")
    run_example("autoencoder", tmp_path / "resumed", f"{options} 3")
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
    loopback = [
        "--rdzv-backend",
        "c10d",
        "--rdzv-endpoint",
        "127.0.0.1:0",
        "--local-addr",
        "127.0.0.1",
    ]
    script = [EXAMPLES / "autoencoder.py", "--logdir", tmp_path / "resumed", *options.split(), "6"]
    done = subprocess.run(
        [*torchrun, *loopback, *script], capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0 and "Resuming from step 3" in done.stdout, done.stderr
    whole, resumed = (torch.load(tmp_path / run / "checkpoint.pt") for run in ("whole", "resumed"))
    assert resumed["step"] == 6
    assert_close(resumed["network"], whole["network"], 2e-4)
