"""The size of a TIFF stack's voxels, as ImageJ or OME gives it, in the unit of x."""

from typing import Any
from xml.etree import ElementTree

from ..streams import RefusedError

_PREFIXES = {
    **{letter: 10.0 ** (24 - 3 * k) for k, letter in enumerate([*"YZEPTGMk", "", *"munpfazy"])},
    **{"h": 100, "da": 10, "d": 0.1, "c": 0.01},
}
_WORDS = {"": 1, "centi": 1e-2, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9, "pico": 1e-12}
_INCHES = {"thou": 1e-3, "pt": 1 / 72, "li": 1 / 12, "in": 1, "ft": 12, "yd": 36, "mi": 63360}
_METRES = {
    **{f"{prefix}m": size for prefix, size in _PREFIXES.items()},
    **{prefix + unit: size for prefix, size in _WORDS.items() for unit in ("meter", "metre")},
    **{unit: 0.0254 * size for unit, size in _INCHES.items()},
    **{"micron": 1e-6, "Å": 1e-10, "angstrom": 1e-10, "inch": 0.0254, "inches": 0.0254},
}
_CENTIMETRES = 3  # TIFF's code for that unit of resolution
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
        given, page = tiff.imagej_metadata, tiff.pages.first
        # For this pair of units alone, ImageJ heeds that of the resolution.
        unit = 1e4 if (page.resolutionunit, given.get("unit")) == (_CENTIMETRES, "um") else 1
        sizes = [unit / side if side else 1 for side in page.resolution]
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
