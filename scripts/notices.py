"""The notices of the libraries that are compiled into the backend, for setup.py."""

from importlib import metadata

CGAL = """CGAL

Copyright (c) Utrecht University, ETH Zurich, INRIA, Max-Planck-Institute Saarbruecken,
Tel-Aviv University and GeometryFactory.

Its triangulations are under the GNU General Public License, and its kernel under the GNU Lesser
General Public License, each in version 3 or later. Both are at https://www.gnu.org/licenses/.
We use it unchanged, and its source is at https://www.cgal.org/.
"""
EIGEN = """Eigen

Copyright (c) Gael Guennebaud, Benoit Jacob, and the other authors whom its files name. Its sparse
factorisation and ordering come from LDL and CSparse, Copyright (c) Timothy A. Davis.

It is under the Mozilla Public License, version 2.0, which is at https://mozilla.org/MPL/2.0/.
We use it unchanged, and its source is at https://gitlab.com/libeigen/eigen.
"""
RUNTIME = """The C++ runtime

The manylinux wheels hold parts of GCC's libstdc++ and libgcc. Those are under the GNU General
Public License, version 3, with the GCC Runtime Library Exception. Their source is at
https://gcc.gnu.org/.
"""


def notices() -> str:
    boost, nanobind = map(metadata.distribution, ("boost-headers", "nanobind"))
    robin_map = nanobind.locate_file("nanobind/ext/robin_map/include/tsl/robin_map.h").read_text()
    sections = [
        CGAL,
        EIGEN,
        f"Boost\n\n{boost.read_text('licenses/LICENSE')}",
        f"nanobind\n\n{nanobind.read_text('licenses/LICENSE')}",
        f"tsl::robin_map\n\n{robin_map[: robin_map.index('#')]}",
        RUNTIME,
    ]
    return f"\n\n{'-' * 80}\n\n".join(section.strip() for section in sections) + "\n"
