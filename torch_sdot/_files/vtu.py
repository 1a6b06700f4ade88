"""Writes polygons or polyhedra in VTK's XML format for unstructured grids.

meshio would sort polyhedra by their numbers of corners, and VTK itself is a large dependency.
"""

import base64
import os
from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

_EMPTY, _POLYGON, _POLYHEDRON = 0, 7, 42
_TYPES = {"f": "Float64", "i": "Int64", "u": "UInt8"}


def write_vtu(
    path: str | os.PathLike[str],
    vertices: np.ndarray,
    cells: tuple[np.ndarray, np.ndarray],
    faces: tuple[np.ndarray, np.ndarray] | None,
    cell_data: Mapping[str, np.ndarray],
) -> None:
    """`cells` has the vertices of one cell after another, and their number for each cell. For
    polyhedra, `faces` has VTK's stream of faces, and its length for each cell."""
    root = ElementTree.Element(
        "VTKFile",
        type="UnstructuredGrid",
        version="1.0",
        byte_order="LittleEndian",
        header_type="UInt64",
    )
    sizes = {"NumberOfPoints": str(len(vertices)), "NumberOfCells": str(len(cells[1]))}
    piece = ElementTree.SubElement(ElementTree.SubElement(root, "UnstructuredGrid"), "Piece", sizes)
    kinds = np.where(cells[1], _POLYHEDRON if faces else _POLYGON, _EMPTY).astype(np.uint8)
    topology = {"connectivity": cells[0], "offsets": np.cumsum(cells[1]), "types": kinds}
    if faces:
        topology |= {"faces": faces[0], "faceoffsets": np.where(faces[1], np.cumsum(faces[1]), -1)}
    places = {"Points": np.pad(vertices, ((0, 0), (0, 3 - vertices.shape[1])))}
    for tag, arrays in (("Points", places), ("Cells", topology), ("CellData", cell_data)):
        section = ElementTree.SubElement(piece, tag)
        for name, array in arrays.items():
            _add_array(section, name, array)
    Path(path).write_bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True))


def _add_array(section: ElementTree.Element, name: str, array: np.ndarray) -> None:
    kind = "u" if array.dtype == np.uint8 else "f" if array.dtype.kind == "f" else "i"
    data = array.astype("u1" if kind == "u" else f"<{kind}8").tobytes()
    components = str(int(np.prod(array.shape[1:])))
    element = ElementTree.SubElement(
        section,
        "DataArray",
        type=_TYPES[kind],
        Name=name,
        NumberOfComponents=components,
        format="binary",
    )
    element.text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
