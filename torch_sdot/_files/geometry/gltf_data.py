"""The container, buffers and accessors of glTF 2.0, by sections 3.6 and 4 of its specification."""

import base64
import json
import os
import re
import struct
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import webencodings

from ..streams import RefusedError
from .content import Content
from .polygons import check_bytes, check_counts, checked_indices

_COMPONENTS = dict(enumerate(("i1", "u1", "<i2", "<u2", "<i4", "<u4", "<f4"), 5120))
_WIDTHS = {"SCALAR": 1, "VEC3": 3, "VEC4": 4, "MAT4": 16}
# A small file can name one accessor very often, so all reading is counted, in numbers.
_MAX_WORK, _WORK_PER_READ = 2**29, 1000


class Document:
    def __init__(self, content: Content) -> None:
        self._content, self._size, self._work = content, content.size, 0
        self._buffers: dict[int, bytes | memoryview] = {}
        is_binary, self._binary_start = content.head.startswith(b"glTF"), 0
        if is_binary:  # a header, a chunk of JSON, and then one of data
            version, length, size = struct.unpack_from("<3I", content.head, 4)
            _check_version(version)
            if max(length, size) > content.size:
                raise EOFError(f"it has {content.size:,} of {length:,} bytes")
            self._binary_start = 20 + size
        text = content.start(self._binary_start)[20:] if is_binary else content.data
        self.root: dict[str, Any] = json.loads(webencodings.decode(text, "utf-8")[0].rstrip("\0"))
        _check_version(self.root.get("asset", {}).get("version", 2))
        for accessor in self.root.get("accessors", ()):
            check_counts(vertices=accessor["count"])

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
        self.count_work(shape[0] * shape[1])
        dtype = _dtype(accessor)
        if sparse := accessor.get("sparse"):  # first, so that its buffer counts in the size
            count, places = sparse["count"], sparse["indices"]
            changed = checked_indices(self._view(places, (count, 1), _dtype(places)), shape[0])
        if "bufferView" in accessor:
            rows = self._view(accessor, shape, dtype)
        elif shape[0] <= max(zeros, self._size):
            rows = np.zeros(shape, dtype)
        else:
            raise ValueError(f"accessor {index} has {shape[0]:,} rows, and no data for them")
        if sparse:
            rows = rows.copy()
            rows[changed[:, 0]] = self._view(sparse["values"], (count, shape[1]), dtype)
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
            chunk = memoryview(self._content.data)[self._binary_start :]
            if index or chunk[4:8] != b"BIN\0":
                raise ValueError(f"buffer {index} has no data")
            return chunk[8 : 8 + int.from_bytes(chunk[:4], "little")]
        if index not in self._buffers:
            is_inline = uri.startswith("data:")
            text = unquote(uri.partition(",")[2] if is_inline else uri)
            self._buffers[index] = base64.b64decode(text + "==") if is_inline else self._file(text)
        return self._buffers[index]

    def _file(self, name: str) -> bytes:
        if re.match(r"\w+:|//", name):
            raise RefusedError(f"needs the URL {name!r}, which is never opened; save it as .glb")
        # The name may not leave the folder. A link that its owner put there may lead anywhere.
        inner, source = Path(os.path.normpath(name)), self._content.path
        is_inside = not inner.anchor and ".." not in inner.parts
        if not (is_inside and source and (path := source.parent / inner).is_file()):
            raise RefusedError(f"needs {name!r}, which is not in its folder; save it as .glb")
        self._size += path.stat().st_size
        check_bytes(self._size)
        return path.read_bytes()


def _check_version(version: object) -> None:
    if not str(version).startswith("2"):
        raise RefusedError(f"is glTF {version}, and only version 2 can be read; export it again")


def _dtype(user: Any) -> np.dtype:
    if (code := user["componentType"]) not in _COMPONENTS:
        raise RefusedError(f"has the componentType {code}, which glTF 2.0 does not define")
    return np.dtype(_COMPONENTS[code])
