"""The container, buffers and accessors of glTF 2.0, by sections 3.6 and 4 of its specification."""

import base64
import json
import re
import struct
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from ..streams import RefusedError
from .polygons import check_bytes, check_counts, checked_indices

_COMPONENTS = {
    5120: "i1",
    5121: "u1",
    5122: "<i2",
    5123: "<u2",
    5124: "<i4",
    5125: "<u4",
    5126: "<f4",
}
_WIDTHS = {"SCALAR": 1, "VEC3": 3, "VEC4": 4, "MAT4": 16}
# A small file can name one accessor very often, so all reading is counted, in numbers.
_MAX_WORK, _WORK_PER_READ = 2**29, 1000


class Document:
    def __init__(self, data: bytes, folder: Path | None) -> None:
        description, self._chunk = _chunks(data) if data.startswith(b"glTF") else (data, None)
        self.root: dict[str, Any] = json.loads(description.decode(errors="replace").rstrip("\0"))
        self._folder, self._size, self._work = folder, len(data), 0
        self._buffers: dict[int, bytes | memoryview] = {}

    def item(self, kind: str, index: Any) -> Any:
        items = self.root.get(kind, ())
        if not (isinstance(index, int) and 0 <= index < len(items)):
            raise ValueError(f"it refers to number {index!r} of {len(items)} {kind}")
        return items[index]

    def count_work(self, numbers: int) -> None:
        self._work += numbers + _WORK_PER_READ
        if self._work > _MAX_WORK:
            raise RefusedError(f"uses more than the limit of {_MAX_WORK:,} numbers; simplify it")

    def accessor(self, index: Any, kind: str, zeros: int = 0) -> np.ndarray:
        """Its rows. One without data starts as zeros, and may surely have `zeros` rows."""
        accessor = self.item("accessors", index)
        if accessor["type"] != kind:
            raise ValueError(f"accessor {index} is {accessor['type']}, and should be {kind}")
        shape = accessor["count"], _WIDTHS[kind]
        check_counts(vertices=shape[0])
        self.count_work(shape[0] * shape[1])
        dtype = _dtype(accessor)
        if "bufferView" in accessor:
            rows = self._view(accessor, shape, dtype)
        if sparse := accessor.get("sparse"):
            count, places = sparse["count"], sparse["indices"]
            changed = checked_indices(
                self._view(places, (count, 1), _dtype(places))[:, 0], shape[0]
            )
            values = self._view(sparse["values"], (count, shape[1]), dtype)
        if "bufferView" not in accessor:
            if shape[0] > max(zeros, self._size):
                raise ValueError(f"accessor {index} has {shape[0]:,} rows, and no data for them")
            rows = np.zeros(shape, dtype)
        if sparse:
            rows = rows.copy()
            rows[changed] = values
        if accessor.get("normalized") and dtype.kind != "f" and kind != "SCALAR":
            return np.maximum(rows / np.iinfo(dtype).max, -1)
        return rows

    def _view(self, user: Any, shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
        view = self.item("bufferViews", user["bufferView"])
        buffer, start = self._buffer(view["buffer"]), view.get("byteOffset", 0)
        offset, size = user.get("byteOffset", 0), shape[1] * dtype.itemsize
        stride = view.get("byteStride") or size
        end = offset + stride * (shape[0] - 1) + size
        if min(start, offset, shape[0], stride - size) < 0:
            raise ValueError("an accessor has a negative offset or count, or rows that overlap")
        if end > view["byteLength"] or start + end > len(buffer):
            raise EOFError("an accessor runs past the end of its buffer")
        return np.ndarray(shape, dtype, buffer, start + offset, (stride, dtype.itemsize))

    def _buffer(self, index: int) -> bytes | memoryview:
        uri = self.item("buffers", index).get("uri")
        if uri is None:
            if index or self._chunk is None:
                raise ValueError(f"buffer {index} has no data")
            return self._chunk
        if index not in self._buffers:
            is_inline = uri.startswith("data:")
            text = unquote(uri.partition(",")[2] if is_inline else uri)
            self._buffers[index] = base64.b64decode(text + "==") if is_inline else self._file(text)
        return self._buffers[index]

    def _file(self, name: str) -> bytes:
        if re.match(r"\w+:|//", name):
            raise RefusedError(
                f"keeps its data at the URL {name!r}, which is never opened; save it as .glb"
            )
        folder = self._folder and self._folder.resolve()
        path = folder and (folder / name).resolve()
        if not (folder and path and path.is_file() and path.is_relative_to(folder)):
            raise RefusedError(f"needs {name!r}, which is not in its folder; save it as .glb")
        self._size += path.stat().st_size
        check_bytes(self._size)
        return path.read_bytes()


def _chunks(data: bytes) -> tuple[bytes, memoryview | None]:
    """The description and the binary data of a GLB file."""
    version, length, size = struct.unpack_from("<3I", data, 4)
    if version != 2:
        raise RefusedError(f"is glTF {version}, and only glTF 2 can be read; export it again")
    if length > len(data):
        raise EOFError(f"it has {len(data):,} of {length:,} bytes")
    rest = memoryview(data)[20 + size :]
    has_data = rest[4:8] == b"BIN\0"
    return data[20 : 20 + size], rest[
        8 : 8 + int.from_bytes(rest[:4], "little")
    ] if has_data else None


def _dtype(user: Any) -> np.dtype:
    if (code := user["componentType"]) not in _COMPONENTS:
        raise RefusedError(
            f"has numbers of the componentType {code}, which glTF 2.0 does not define"
        )
    return np.dtype(_COMPONENTS[code])
