from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

class NoDiagram(RuntimeError): ...
class Target: ...
class Cost: ...

class Solution:
    value: float
    status: str
    iterations: int
    diagrams: int
    mass_error: float
    seconds: float
    warm: bool
    dropped_warm_start: bool
    fell_back: bool
    def gradient(self) -> _Array: ...
    def cell_masses(self) -> _Array: ...
    def stiffnesses(self) -> _Array: ...
    def potentials(self) -> _Array: ...
    def barycenters(self) -> _Array: ...
    def stored_start(self) -> tuple[bytes, bytes]: ...  # the sites and the facets
    def outlines(self, threads: int, /) -> list[_Array]: ...
    def assign(self, places: _Array, threads: int, /) -> NDArray[np.int64]: ...

def read_text_rows(
    text: bytes,
    keyword: str,
    start: int,
    max_rows: int,
    max_width: int,
    max_numbers: int,
    allows_slashes: bool,
    /,
) -> tuple[_Array, NDArray[np.int32], NDArray[np.int64], int, int]: ...
def find_records(
    data: bytes, start: int, count: int, fields: Sequence[tuple[int, int]], is_big_endian: bool, /
) -> NDArray[np.int64]: ...
def patch_offsets(samples: _Array, normals: _Array, masses: _Array, threads: int, /) -> _Array: ...
def make_images(
    images: Sequence[tuple[_Array, Sequence[float], bool, Sequence[bool]]], threads: int, /
) -> list[Target | None]: ...
def make_meshes(
    meshes: Sequence[tuple[_Array, _Array, _Array, NDArray[np.int64]]], threads: int, /
) -> list[Target | None]: ...
def make_volumes(
    volumes: Sequence[tuple[_Array, _Array, bool]], threads: int, /
) -> list[Target | None]: ...
def power_cost(p: float, /) -> Cost: ...
def solve(
    targets: Sequence[Target | None],
    clouds: Sequence[_Array],
    cost: Cost,
    goal: tuple[float, float | None, float | None, int] | None,  # default, tol, value_tol, steps
    trims: Sequence[Sequence[float]],  # of the points and of the target; none, or for each item
    earlier: Sequence[Solution | tuple[bytes, bytes] | None],
    threads: int,
) -> list[Solution | None]: ...
def value_errors(solutions: Sequence[Solution | None], threads: int, /) -> list[float]: ...
def hessian_products(
    solutions: Sequence[Solution | None], directions: Sequence[_Array], threads: int, /
) -> list[_Array]: ...
def target_gradients(
    solutions: Sequence[Solution | None], size: int, threads: int, /
) -> _Array: ...
