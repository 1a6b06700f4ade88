"""Opening what the caller names, and writing a file whole or not at all."""

import bz2
import contextlib
import functools
import gzip
import io
import math
import os
import secrets
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np

Source = str | os.PathLike[str] | IO[bytes]


class RefusedError(ValueError):
    """Its message follows the file's name."""


class Opened:
    """An open file, unpacked if it is in gzip or bzip2. Tests and checks look at its head."""

    def __init__(self, stored: IO[bytes], path: Path | None) -> None:
        self.file, self.path, self.stored_size = stored, path, stored.seek(0, io.SEEK_END)
        unpack: Any = {b"\x1f\x8b\x08": gzip.open, b"BZh": bz2.open}.get(self.start(3))
        self.file, self.is_packed = unpack(stored) if unpack else stored, bool(unpack)
        self.head = self.start(2**20)

    def start(self, size: int = -1) -> bytes:
        """So many bytes, or all. The file is left at its start."""
        self.file.seek(0)
        data = self.file.read(size)
        self.file.seek(0)
        return data


def _path_of(source: Source) -> Path | None:
    name = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
    return Path(name) if isinstance(name, str | os.PathLike) else None


def name_of(source: Source) -> str:
    return repr(str(path)) if (path := _path_of(source)) else "the file"


@contextlib.contextmanager
def reading(source: Source) -> Iterator[tuple[IO[bytes], Path | None]]:
    """A stream that can seek, and its path. Whatever a reader raises then names the file."""
    is_path = isinstance(source, str | os.PathLike)
    if not is_path and (isinstance(source, io.TextIOBase) or not hasattr(source, "read")):
        raise TypeError(
            f"expected a path or a file opened with 'rb', got {type(source).__name__}; "
            "wrap bytes in io.BytesIO"
        )
    opener: Any = functools.partial(open, mode="rb") if is_path else contextlib.nullcontext
    with opener(source) as file, np.errstate(all="ignore"):  # what overflows is refused later
        if not getattr(file, "seekable", bool)():
            file = io.BytesIO(file.read())
        elif file.tell() and (rest := file.read()):  # one that was just written is at its end
            file = io.BytesIO(rest)
        try:
            yield file, _path_of(source)
        except RefusedError as error:
            raise ValueError(f"{name_of(source)} {error}") from None
        except (MemoryError, ImportError):
            raise
        except Exception as error:  # each library has errors of its own
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            message = f"{name_of(source)} is truncated or damaged ({cause}); save it again"
            raise ValueError(message) from error


def read_array(
    file: IO[bytes], shape: Sequence[int], dtype: np.dtype, is_fortran: bool = False
) -> np.ndarray:
    """Reads in parts, so that a false header cannot make it take more memory than the data does."""
    data, size = bytearray(), math.prod(shape) * dtype.itemsize
    while len(data) < size:
        if not (part := file.read(min(size - len(data), 2**20))):
            raise EOFError(f"it has {len(data):,} of {size:,} bytes of numbers")
        data += part
    return np.frombuffer(data, dtype).reshape(shape, order="F" if is_fortran else "C")


def read_npy(file: IO[bytes], check: Callable[[tuple[int, ...], np.dtype], object]) -> np.ndarray:
    """`check` sees the shape and the type before any number is read."""
    npy = np.lib.format
    read = npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0
    shape, is_fortran, dtype = read(file)
    check(shape, dtype)
    return read_array(file, shape, dtype, is_fortran)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    partial = path.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
