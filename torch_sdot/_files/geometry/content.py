"""A file of a mesh or a cloud, which is read whole only once its header has passed the limits."""

import io
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO
from unicodedata import normalize

import webencodings

from ..._cached import cached_property
from ..streams import Opened, RefusedError
from .columns import Columns
from .polygons import MAX_BYTES, check_bytes, check_counts, check_samples

# No real mesh packs so well, so what unpacks to more is refused before it fills the memory.
_MOST_GROWTH, _ALWAYS_UNPACKED = 200, 2**24


class Content(Opened):
    def __init__(self, stored: IO[bytes], path: Path | None, is_cloud: bool, columns: Columns):
        self.is_cloud, self.columns = is_cloud, columns
        super().__init__(stored, path)
        check_bytes(self.stored_size)

    def check_counts(self, faces: int = 0, vertices: int = 0) -> None:
        if self.is_cloud:
            check_samples(vertices)
        check_counts(faces, vertices)

    @property
    def size(self) -> int:
        return len(self.data) if self.is_packed else self.stored_size

    @cached_property
    def data(self) -> bytes:
        return _joined(self._parts()) if self.is_packed else self.start()

    @cached_property
    def text_head(self) -> bytes:
        return _in_utf8([self.head])

    def text(self) -> bytes:
        return _in_utf8(self._parts())

    def _parts(self) -> Iterator[bytes]:
        limit = min(MAX_BYTES, _ALWAYS_UNPACKED + _MOST_GROWTH * self.stored_size)
        self.file.seek(0)
        while part := self.file.read(2**16):
            if self.file.tell() > limit:
                raise RefusedError(f"unpacks to more than its limit of {limit:,} bytes; unpack it")
            yield part


def _in_utf8(parts: Iterable[bytes]) -> bytes:
    """With ASCII's own spaces and signs, for the formats in which only the numbers matter."""
    texts = (normalize("NFKC", text) for text in webencodings.iter_decode(parts, "utf-8")[0])
    return _joined(text.replace("\u2212", "-").replace("\ufeff", " ").encode() for text in texts)


def _joined(parts: Iterable[bytes]) -> bytes:
    (whole := io.BytesIO()).writelines(parts)  # with half the memory that bytes.join takes
    return whole.getvalue()
