"""Opening what the caller names, and writing a file whole or not at all."""

import bz2
import contextlib
import gzip
import io
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np

Source = str | os.PathLike[str] | IO[bytes]


class RefusedError(ValueError):
    """Its message follows the file's name."""


def path_of(source: Source) -> Path | None:
    name = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
    return Path(name) if isinstance(name, str | os.PathLike) else None


def name_of(source: Source) -> str:
    return repr(str(path)) if (path := path_of(source)) else "the file"


@contextlib.contextmanager
def reading(source: Source) -> Iterator[IO[bytes]]:
    """A stream that can seek and starts at zero. A caller's own stays open."""
    with contextlib.ExitStack() as stack:
        file: Any = source
        if isinstance(source, str | os.PathLike):
            file = stack.enter_context(open(source, "rb"))
        if isinstance(file, io.TextIOBase) or not hasattr(file, "read"):
            raise TypeError(
                f"expected a path or a file opened with 'rb', got {type(file).__name__}; "
                "wrap bytes in io.BytesIO"
            )
        if not (hasattr(file, "seekable") and file.seekable()):
            file = io.BytesIO(file.read())
        elif file.tell():
            rest = file.read()
            file = io.BytesIO(rest) if rest else file  # one that was just written stands at its end
            file.seek(0)
        yield file


def peek(file: IO[bytes], size: int) -> bytes:
    head = file.read(size)
    file.seek(0)
    return head


def unpacking(file: IO[bytes]) -> IO[bytes]:
    """A stream of what is in gzip or bzip2, and any other file as it is."""
    unpacker: Any = {b"\x1f\x8b\x08": gzip.open, b"BZh": bz2.open}.get(peek(file, 3))
    return unpacker(file) if unpacker else file


@contextlib.contextmanager
def naming_faults(source: Source) -> Iterator[None]:
    """Turns whatever a reader raises into a ValueError that names the file."""
    try:
        yield
    except RefusedError as error:
        raise ValueError(f"{name_of(source)} {error}") from None
    except (MemoryError, ImportError):
        raise
    except Exception as error:  # each library has errors of its own
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(
            f"{name_of(source)} is truncated or damaged ({cause}); save it again"
        ) from error


def read_npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type."""
    npy = np.lib.format
    read = npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0
    return read(file)


def npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """Leaves the file at its start."""
    shape, _, dtype = read_npy_header(file)
    file.seek(0)
    return shape, dtype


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
