"""Text in whatever encoding and line ending it was saved."""

import codecs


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
