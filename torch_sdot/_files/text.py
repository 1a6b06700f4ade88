"""Text in whatever encoding and line ending it was saved."""

import codecs
import re


def decoded(data: bytes) -> str:
    """Only names and comments can lie outside ASCII, so the code page does not matter."""
    codec = "utf-16-le" if data[1:2] == b"\0" else "utf-16-be" if data[:1] == b"\0" else "utf-8"
    if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        codec = "utf-32" if data.startswith(codecs.BOM_UTF32_LE) else "utf-16"
    return (
        data.decode(codec, "replace")
        .replace("\r\n", "\n")
        .replace("\r", "\n")
        .replace("\ufeff", "")
        .rstrip("\0\x1a")
    )


def plain_bytes(data: bytes) -> bytes:
    """The text in UTF-8, with ASCII's own spaces and minus signs. Plain text is not copied."""
    if data.isascii() and b"\0" not in data[:2]:
        return data.rstrip(b"\0\x1a")
    text = decoded(data).replace("\u2212", "-")
    for space in "\u00a0\u2007\u2009\u202f\u3000":
        text = text.replace(space, " ")
    return text.encode()


def is_binary(data: bytes) -> bool:
    is_wide = data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) or re.match(
        rb"([^\0]\0){8}|(\0[^\0]){8}", data
    )
    return b"\0" in data[:512].rstrip(b"\0" if len(data) < 84 else b"") and not is_wide
