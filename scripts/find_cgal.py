"""Finds CGAL's headers for setup.py, or on Debian and Ubuntu unpacks them without root."""

import os
import platform
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

PREFIXES = ("/opt/homebrew", "/home/linuxbrew/.linuxbrew", "/opt/local", "/usr/local", "/usr")


def find_cgal(build_folder: Path) -> Path:
    """The folder that holds `CGAL/`."""
    if chosen := os.environ.get("CGAL_DIR"):
        # CMake users point this at <prefix>/lib/cmake/CGAL, so the folders above count too.
        path = Path(chosen).resolve()
        found = _headers_under(path, *(list(path.parents)[:4] if "cmake" in path.parts else ()))
        return found or sys.exit(
            f"CGAL_DIR is {chosen}, which holds neither CGAL/version.h nor include/CGAL/version.h"
        )
    unpacked = build_folder / "cgal"
    environments = [os.environ.get(name) for name in ("CONDA_PREFIX", "HOMEBREW_PREFIX")]
    prefixes = [Path(prefix) for prefix in (*environments, sys.prefix, *PREFIXES) if prefix]
    return _headers_under(*prefixes, unpacked / "usr") or _unpack_from_apt(unpacked)


def _headers_under(*prefixes: Path) -> Path | None:
    folders = (folder for prefix in prefixes for folder in (prefix / "include", prefix))
    return next((folder for folder in folders if (folder / "CGAL/version.h").is_file()), None)


def _unpack_from_apt(destination: Path) -> Path:
    if not (shutil.which("apt-get") and shutil.which("dpkg-deb")):
        sys.exit(_advice("CGAL's headers were not found"))
    destination.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=destination.parent) as name:
        scratch = Path(name).resolve()
        for folder in ("lists/partial", "cache/archives/partial"):
            (scratch / folder).mkdir(parents=True)
        apt = ["apt-get", "-o", f"Dir::State::Lists={scratch}/lists"]
        apt += ["-o", f"Dir::Cache={scratch}/cache"]

        def run(*command: str, check: bool = True) -> None:
            done = subprocess.run(command, cwd=scratch, capture_output=True, text=True)
            if check and done.returncode:
                reason = " ".join(done.stderr.split())
                sys.exit(_advice(f"CGAL's headers were not found, and apt had none ({reason})"))

        run(*apt, "update", check=False)  # one broken third-party source is no reason to stop
        run(*apt, "download", "libcgal-dev")
        run("dpkg-deb", "-x", str(next(scratch.glob("libcgal-dev*.deb"))), "unpacked")
        shutil.rmtree(destination, ignore_errors=True)
        (scratch / "unpacked").rename(destination)
    return destination / "usr/include"


def _advice(problem: str) -> str:
    commands = {
        "apt-get": "sudo apt-get install libcgal-dev",
        "dnf": "sudo dnf install CGAL-devel",
        "pacman": "sudo pacman -S cgal",
        "zypper": "sudo zypper install cgal-devel",
    }
    if platform.system() == "Darwin":
        command = "brew install cgal"
    else:
        known = (command for tool, command in commands.items() if shutil.which(tool))
        command = next(known, "conda install -c conda-forge cgal-cpp")
    return f"{problem}. Run `{command}`, or set CGAL_DIR to an unpacked CGAL release."
