"""Builds the C++ backend, with Ninja. The package's metadata is in pyproject.toml.

TORCH_SDOT_CXXFLAGS adds compiler flags for our own C++, such as warnings or sanitizers. Each value
of it has a folder of its own under build/, in which only what has changed is compiled again.
"""

import filecmp
import os
import runpy
import shlex
import shutil
import subprocess
import sys
import sysconfig
import zlib
from importlib import metadata
from pathlib import Path
from typing import Any, ClassVar

import ninja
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
EXTRA_FLAGS = shlex.split(os.environ.get("TORCH_SDOT_CXXFLAGS", ""))
FOLDER = Path(f"build/backend-{zlib.crc32(repr(EXTRA_FLAGS).encode()):08x}")
BINDINGS = Path("csrc/bindings.cpp")
# These allow for rounding in any order, and are quicker with fused multiplications and additions.
FUSED = {"culling.cpp", "leaf_clipper.cpp", "facets.cpp", "soft_cells.cpp", "walk.cpp"}
# The bindings are large and take no time to run. They share no state with other nanobind modules,
# which may have been linked to another C++ library.
GLUE = "-O1 -DNB_DOMAIN=torch_sdot"
# From Python 3.12 on, nanobind can keep to the stable ABI, so one wheel serves all later versions.
STABLE_ABI = sys.version_info >= (3, 12) and not sysconfig.get_config_var("Py_GIL_DISABLED")
if STABLE_ABI:
    GLUE += " -DPy_LIMITED_API=0x030C0000 -include cstdio"  # which Python.h then leaves out
STANDARD_HEADERS = """algorithm array atomic chrono cmath functional memory mutex numeric optional
    stdexcept thread vector"""

if sys.platform == "darwin":
    # python.org's builds target 10.9, which lacks the aligned allocation that C++17 needs.
    inherited = str(sysconfig.get_config_var("MACOSX_DEPLOYMENT_TARGET") or 0)
    oldest = inherited if int(inherited.split(".")[0]) >= 11 else "11.0"
    os.environ.setdefault("MACOSX_DEPLOYMENT_TARGET", oldest)


def installed(package: str, path: str) -> Path:
    return Path(str(metadata.distribution(package).locate_file(path)))


def command(*words: object) -> str:
    return shlex.join(map(str, words)).replace("$", "$$")


def run_ninja(*arguments: str) -> str:
    program = shutil.which("ninja", path=ninja.BIN_DIR) or "ninja"
    options = ["-f", str(FOLDER / "build.ninja"), f"-j{min(os.cpu_count() or 1, 8)}"]
    done = subprocess.run([program, *options, *arguments], stdout=subprocess.PIPE, text=True)
    if done.returncode:
        sys.exit(done.stdout)
    return done.stdout


class BuildBackend(build_ext):
    user_options: ClassVar = [
        *build_ext.user_options,
        ("compile-commands", None, "only write compile_commands.json, for editors and clangd"),
        ("unit-tests", None, "only build the C++ unit tests, and print their paths"),
    ]
    compile_commands = unit_tests = False

    def build_extension(self, extension: Extension) -> None:
        library, tests = self.write_rules(list(map(Path, extension.sources)))
        if self.compile_commands:
            Path("compile_commands.json").write_text(run_ninja("-t", "compdb", "compile"))
        elif self.unit_tests:
            print(run_ninja("--quiet", *tests), end="", file=sys.stderr)
            print(*tests, sep="\n")
        else:
            print(run_ninja("--quiet", library), end="", file=sys.stderr)
            destination = Path(self.get_ext_fullpath(extension.name))
            destination.parent.mkdir(parents=True, exist_ok=True)
            if not (destination.exists() and filecmp.cmp(library, destination, shallow=False)):
                shutil.copy(library, destination)
            notices = runpy.run_path("scripts/notices.py")["notices"]()
            destination.with_name("NOTICES.txt").write_text(notices)
            if STABLE_ABI:  # Python would prefer a build for its own version, however old
                suffix = sysconfig.get_config_var("EXT_SUFFIX")
                Path(f"torch_sdot/_core{suffix}").unlink(missing_ok=True)

    def write_rules(self, sources: list[Path]) -> tuple[str, list[str]]:
        """Returns the paths of the library and of the unit tests that the rules make."""
        nanobind = installed("nanobind", "nanobind")
        headers = [
            *map(Path, self.include_dirs),
            nanobind / "include",
            nanobind / "ext/robin_map/include",
            installed("boost-headers", "boost_headers/include"),
            installed("cmeel-eigen", "cmeel.prefix/include/eigen3"),
            runpy.run_path("scripts/find_cgal.py")["find_cgal"](Path("build")),
        ]
        # Naming the compiler's own folder again would upset the order of its standard headers.
        flags = FLAGS + [f"-isystem{path}" for path in headers if path != Path("/usr/include")]
        FOLDER.mkdir(parents=True, exist_ok=True)
        rules: Any = ninja.Writer((FOLDER / "build.ninja").open("w"))  # type: ignore[arg-type]
        rules.variable("builddir", str(FOLDER))
        rules.variable("extra", command(*EXTRA_FLAGS))
        compiler = command(*self.compiler.compiler_so_cxx, *flags)
        compiling = f"{compiler} $extra $options -MD -MF $out.d -c $in -o $out"
        rules.rule("compile", compiling, depfile="$out.d", deps="gcc")
        rules.rule("link", "$linker $in -pthread -ldl $extra -o $out")

        # Parsing the standard headers would be a third of the work on most files.
        header = FOLDER / "standard.h"
        includes = "".join(f"#include <{name}>\n" for name in STANDARD_HEADERS.split())
        if not (header.exists() and header.read_text() == includes):
            header.write_text(includes)
        gch = f"{header}.gch"
        rules.build(gch, "compile", str(header), variables={"options": "-xc++-header"})

        def compiled(source: Path, **variables: str) -> str:
            output = f"{FOLDER}/{'-'.join(source.with_suffix('.o').parts[-3:])}"
            if not (variables or self.compile_commands):  # other tools cannot read the .gch
                variables = {"options": f"-include {header}"}
            if source.name in FUSED:
                variables = {"options": "-ffp-contract=fast"}
            rules.build(output, "compile", str(source), implicit=gch, variables=variables)
            return output

        def linked(name: str, objects: list[str], linker: list[str]) -> str:
            output = f"{FOLDER}/{name}"
            rules.build(output, "link", objects, variables={"linker": command(*linker)})
            return output

        backend = [compiled(source) for source in sources if source != BINDINGS]
        bindings = [
            compiled(BINDINGS, options=GLUE),
            compiled(
                nanobind / "src/nb_combined.cpp", extra="", options=f"{GLUE} -fno-strict-aliasing"
            ),
        ]
        library = linked("core.so", backend + bindings, self.compiler.linker_so_cxx)
        tests = [
            linked(test.stem, [compiled(test), *backend], self.compiler.compiler_cxx)
            for test in sorted(Path("tests/cpp").glob("*.cpp"))
        ]
        rules.close()
        return library, tests


SOURCES = sorted(map(str, Path("csrc").rglob("*.cpp")))
setup(
    ext_modules=[Extension("torch_sdot._core", SOURCES, py_limited_api=STABLE_ABI)],
    options={"bdist_wheel": {"py_limited_api": "cp312"}} if STABLE_ABI else {},
    cmdclass={"build_ext": BuildBackend},
)
