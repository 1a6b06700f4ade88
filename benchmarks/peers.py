"""Environments for other solvers, whose requirements clash with ours. They go under build/."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

BUILD = Path(__file__).parents[1] / "build"


def find_python(version: str) -> str:
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    for python in (
        *pyenv.glob(f"versions/{version}*/bin/python"),
        shutil.which(f"python{version}"),
    ):
        if python and subprocess.run([python, "-V"], capture_output=True).returncode == 0:
            return str(python)
    sys.exit(f"this comparison needs Python {version}; put python{version} on the PATH")


def environment(name: str, version: str, *requirements: str) -> Path:
    """A virtual environment with the requirements in it, made on first use."""
    folder = BUILD / name
    if not (folder / "ready").exists():
        print(f"Installing {name} into {folder}", file=sys.stderr)
        subprocess.run([find_python(version), "-m", "venv", folder], check=True)
        pip = [folder / "bin/python", "-m", "pip", "install", "--quiet"]
        subprocess.run([*pip, "numpy", "pillow", *requirements], check=True)
        (folder / "ready").touch()
    return folder
