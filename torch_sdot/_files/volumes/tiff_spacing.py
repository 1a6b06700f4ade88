"""The size of a TIFF stack's voxels, as ImageJ or OME gives it, in the unit of x."""

from typing import Any
from xml.etree import ElementTree

from ..streams import RefusedError

_POWERS = {
    **{"Y": 24, "Z": 21, "E": 18, "P": 15, "T": 12, "G": 9, "M": 6, "k": 3, "h": 2, "da": 1, "": 0},
    **{
        "d": -1,
        "c": -2,
        "m": -3,
        "u": -6,
        "n": -9,
        "p": -12,
        "f": -15,
        "a": -18,
        "z": -21,
        "y": -24,
    },
}
_WORDS = {"": 1, "centi": 1e-2, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9, "pico": 1e-12}
_INCH = 0.0254
_METRES = {
    **{f"{prefix}m": 10.0**power for prefix, power in _POWERS.items()},
    **{prefix + unit: size for prefix, size in _WORDS.items() for unit in ("meter", "metre")},
    **{"micron": 1e-6, "Å": 1e-10, "angstrom": 1e-10, "in": _INCH, "inch": _INCH, "inches": _INCH},
    **{
        "thou": _INCH / 1000,
        "li": _INCH / 12,
        "pt": _INCH / 72,
        "ft": 12 * _INCH,
        "yd": 36 * _INCH,
    },
    "mi": 63360 * _INCH,
}
# ImageJ writes Java's escapes, and Unicode has two of each of these letters.
_SPELLINGS = {"\\u00B5": "u", "\u00b5": "u", "\u03bc": "u", "\\u00C5": "Å", "\u212b": "Å"}


def ome_pixels(tiff: Any) -> ElementTree.Element:
    pixels = ElementTree.fromstring(tiff.ome_metadata).find(".//{*}Pixels")
    if pixels is None:
        raise RefusedError(
            "is part of an OME set that is described in another file; open the file that has the "
            "description, or save the stack as one file"
        )
    return pixels


def spacing_of(tiff: Any) -> list[float]:
    """Along x, y and z. A plain resolution says nothing of depth, and so is not used."""
    if tiff.is_ome:
        given = ome_pixels(tiff).attrib
        names = [f"PhysicalSize{axis}" for axis in "XYZ"]
        sizes = [float(given.get(name, 1)) for name in names]
        units = [given.get(f"{name}Unit", "µm") if name in given else None for name in names]
    elif tiff.is_imagej:
        given = tiff.imagej_metadata
        sizes = [1 / (side or 1) for side in tiff.pages.first.resolution]
        sizes.append(abs(float(given.get("spacing") or 1)))
        units = [given.get(name) for name in ("unit", "yunit", "zunit")]
    else:
        return [1, 1, 1]
    names = [_spelt_plainly(str(unit)) for unit in units if unit is not None]
    if len(set(names)) < 2:
        return sizes
    if unknown := [name for name in names if name not in _METRES]:
        raise RefusedError(
            f"has axes in different units, and {unknown[0]!r} cannot be converted; give them all "
            "the same unit"
        )
    return [
        size * _METRES[_spelt_plainly(str(unit or names[0]))] / _METRES[names[0]]
        for size, unit in zip(sizes, units, strict=True)
    ]


def _spelt_plainly(unit: str) -> str:
    for spelling, plain in _SPELLINGS.items():
        unit = unit.replace(spelling, plain)
    return unit if unit in _METRES or len(unit) < 4 else unit.lower().removesuffix("s")
