"""Formats that cannot be read, but can be named, so that nobody takes a good file for a bad one."""

import re

from .streams import RefusedError

_UNPACK, _DOWNLOAD = "unpack it first", "download the file itself"
# Each has a pattern for a file's start, and a remedy if that is not to convert it.
_SIGNATURES: dict[str, tuple[bytes, str | None]] = {
    "a Git LFS pointer": (rb"version https://git-lfs", _DOWNLOAD),
    "a web page": (rb"(?i)\s*<(!doctype )?html", _DOWNLOAD),
    "a ZIP archive, such as NPZ, 3MF, USDZ or a file of torch.save": (rb"PK\x03\x04", None),
    "an archive": (rb".{257}ustar|7z\xbc\xaf|Rar!\x1a|\xfd7zXZ|\x28\xb5\x2f\xfd", _UNPACK),
    "compressed twice": (rb"\x1f\x8b\x08|BZh\d1AY", _UNPACK),
    "XML, such as COLLADA, X3D, AMF, GIFTI or VTK's": (rb"\s*<(\?xml|VTKFile|COLLADA|X3D)", None),
    "FBX": (rb"Kaydara FBX|; FBX", None),
    "Blender's own format": (rb"BLENDER[-_\d]", None),
    "USD": (rb"PXR-USDC|#usda", None),
    "VRML or Inventor": (rb"#VRML|#Inventor", None),
    "VTK": (rb"# vtk DataFile", None),
    "3DS": (rb"MM....\x02\0\x0a\0", None),
    "Draco": (rb"DRACO", None),
    "STEP": (rb"ISO-10303-21", None),
    "DXF": (rb"\s*0\s+SECTION|AutoCAD Binary DXF", None),
    "Gmsh's format": (rb"\$MeshFormat", None),
    "Medit's format": (rb"\s*MeshVersionFormatted", None),
    "a FreeSurfer surface": (rb"\xff\xff\xfecreated", None),
    "LAS or LAZ": (rb"LASF", None),
    "E57": (rb"ASTM-E57", None),
    "PCD with binary data": (rb"(# \.PCD|VERSION).*\nDATA binary", None),
    "HDF5, such as MINC 2": (rb"\x89HDF", None),
    "NetCDF, such as MINC 1": (rb"CDF[\x01\x02]", None),
    "MATLAB's format": (rb"MATLAB \d", None),
    "DICOM": (rb".{128}DICM", None),
    "NRRD": (rb"NRRD000", None),
    "MetaImage": (rb"(ObjectType|NDims) *=", None),
    "FITS": (rb"SIMPLE  =", None),
    "PDF": (rb"%PDF-", None),
    "a picture": (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a", "ImageDensity.from_file reads those"),
    "TIFF": (rb"II[*+]\0|MM\0[*+]", "ImageDensity and VolumeDensity read those"),
    "NIfTI or MRC": (rb".{344}n\+1\0|....n\+2\0|.{208}MAP ", "VolumeDensity.from_file reads those"),
    "PLY or glTF": (rb"ply\s|glTF", "MeshDensity.from_file reads those"),
}


def refuse_other_formats(head: bytes, formats: str) -> None:
    """For the start of a file that is in none of the `formats` that were expected."""
    for name, (pattern, remedy) in _SIGNATURES.items():
        if re.match(pattern, head[:1024], re.DOTALL):
            remedy = remedy or f"convert it to {formats}"
            raise RefusedError(f"is {name}, which cannot be read here; {remedy}")
