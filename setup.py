"""Builds the C++ backend. The package's metadata is in pyproject.toml.

TORCH_SDOT_CXXFLAGS adds compiler flags for our own C++, such as warnings or sanitizers.
"""

import os
import runpy
import shlex
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

FLAGS = [
    "-Icsrc",
    "-std=c++17",
    "-O3",
    "-g0",
    "-pthread",
    "-fvisibility=hidden",
    "-fno-math-errno",
    "-fno-tree-slp-vectorize",  # packing pairs of coordinates costs a tenth more than it saves
    "-ffp-contract=off",  # error bounds and two-double sums count on each operation rounding
    "-DNDEBUG",
    "-DCGAL_DISABLE_GMP=1",
    "-DCGAL_NO_GMP",
]


if sys.platform == "darwin":
    # python.org's builds target 10.9, which lacks the aligned allocation that C++17 needs.
    inherited = str(sysconfig.get_config_var("MACOSX_DEPLOYMENT_TARGET") or 0)
    oldest = inherited if int(inherited.split(".")[0]) >= 11 else "11.0"
    os.environ.setdefault("MACOSX_DEPLOYMENT_TARGET", oldest)


def installed(package: str, path: str) -> Path:
    return Path(str(metadata.distribution(package).locate_file(path)))


class BuildBackend(build_ext):
    def build_extension(self, extension: Extension) -> None:
        nanobind = installed("nanobind", "nanobind")
        headers = [
            nanobind / "include",
            nanobind / "ext/robin_map/include",
            installed("boost-headers", "boost_headers/include"),
            installed("cmeel-eigen", "cmeel.prefix/include/eigen3"),
            runpy.run_path("scripts/find_cgal.py")["find_cgal"](Path("build")),
        ]
        # Naming the compiler's own folder again would upset the order of its standard headers.
        flags = FLAGS + [f"-isystem{path}" for path in headers if path != Path("/usr/include")]
        extra = shlex.split(os.environ.get("TORCH_SDOT_CXXFLAGS", ""))
        jobs = {str(source): flags + extra for source in extension.sources}
        jobs[str(nanobind / "src/nb_combined.cpp")] = [*flags, "-fno-strict-aliasing"]

        def compile_one(source: str) -> str:
            return self.compiler.compile([source], self.build_temp, extra_postargs=jobs[source])[0]

        with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
            objects = list(pool.map(compile_one, jobs))
        self.compiler.link_shared_object(
            objects,
            self.get_ext_fullpath(extension.name),
            extra_postargs=["-pthread", *extra],
            target_lang="c++",
        )


setup(
    ext_modules=[Extension("torch_sdot._core", sorted(map(str, Path("csrc").rglob("*.cpp"))))],
    cmdclass={"build_ext": BuildBackend},
)
