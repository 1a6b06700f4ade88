import io

import numpy as np
import pytest
import trimesh

import torch_sdot as ts
from problems import files

POINTS = np.array([[1.5, -2, 3], [4, 5.25, -6e-3], [7, 8, 1000], [0, 0.5, 2]])
COLOURS = np.full((4, 3), 255)


def table(row="{} {} {}\n", points=POINTS):
    return "".join(row.format(*(f"{x:g}" for x in point)) for point in points)


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def read(data, **options):
    file = io.BytesIO(data.encode() if isinstance(data, str) else data)
    cloud = ts.MeshDensity.from_file(file, **options)
    return cloud.vertices[cloud.faces].mean(1).numpy()


FILES = {
    "xyz": table(),
    "no last line end": table().rstrip(),
    "normals and labels": table("{}\t{}\t{}\t0 0 1 roof\n"),
    "title": "Office scan\n\n" + table("  {}   {}   {}\n\n"),
    "comments": "# 1 2 3\n" + table("{} {} {} // seen\n# café\n"),
    "pts": "4\n" + table("{} {} {} -1204 255 0 0\n"),
    "pts of two scans": f"1\n{table(points=POINTS[:1])}3\n{table(points=POINTS[1:])}",
    "csv": "x,y,z\n" + table("{},{},{}\n"),
    "csv with spaces": table("{}, {}, {}\n"),
    "quoted": '"X","Y","Z"\n' + table('"{}","{}","{}"\n'),
    "named columns": "//id,Z (m),X (m),Y (m)\n" + table("9,{2},{0},{1}\n"),
    "named after a label": "name;x;y;z\n" + table("pole 1;{};{};{}\n"),
    "index of pandas": ",x,y,z\n" + table("0,{},{},{}\n"),
    "decimal commas": table("{};{};{}\n").replace(".", ","),
    "decimal commas and spaces": table().replace(".", ","),
    "windows": table().replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": table().encode("utf-16"),
    "missing returns": "nan nan nan\n" + table() + "NaN NaN NaN\n",
    "infinities": "inf 0 0\n" + table() + "1 -Infinity 2\n",
    "NaN of Windows": "1 2 1.#QNAN\n" + table() + "1 2 -1.#IND00\n-nan(ind) 1.#INF 1.#J\n",
    "NaN of Windows with commas": (table("{};{};{}\n") + "1;2;-1.#IND\n").replace(".", ","),
    "ply with infinities": files.ply(np.vstack([POINTS, [1, np.inf, 2]]), files.FACES[:0]),
    "velocities first": "vel_x,vel_y,normal_z,x,y,z\n" + table("1,2,3,{},{},{}\n"),
    "three other names": "east north up\n" + table(),
    "numbered by pandas": "0,1,2\n" + table("{},{},{}\n"),
    "a row of units": "id,x,y,z\n,m,m,m\n" + table("7,{},{},{}\n"),
    "an empty last column": "id,x,y,z,note\n" + table("7,{},{},{},\n"),
    "tabs that align": table("{}\t\t{}\t\t{}\n"),
    "npy": npy(POINTS),
    "npy with colours": npy(np.asfortranarray(np.hstack([POINTS, COLOURS]).astype(">f8"))),
    "npy of records": npy(np.rec.fromarrays(POINTS.T[::-1], names="Z,Y,X")),
    "ply": trimesh.PointCloud(POINTS, COLOURS).export(file_type="ply"),
    "text ply": trimesh.PointCloud(POINTS).export(file_type="ply", encoding="ascii"),
    "obj": table("v {} {} {}\n"),
}


@pytest.mark.parametrize("name", FILES)
def test_a_cloud_is_read_on_request(name):
    np.testing.assert_allclose(read(FILES[name], points=True), POINTS, 1e-7, 1e-12)
    with pytest.raises(ValueError, match=r"only points.*from_file\(path, points=True\)"):
        read(FILES[name])


@pytest.mark.parametrize(
    "data",
    [table("{} {}\n"), table("{},{}\n"), "id,y,x\n" + table("7,{1},{0}\n"), npy(POINTS[:, :2])],
)
def test_two_columns_are_a_cloud_in_the_plane(data):
    np.testing.assert_allclose(read(data, points=True), POINTS[:, :2], 0, 1e-12)


def numbered(labels):
    return np.column_stack([labels, POINTS])


AMBIGUOUS = {
    "other names": ("a,east,north,up\n" + table("0.5,{},{},{}\n"), ("east", "North", 3)),
    "a third named otherwise": ("x,y,height (m)\n" + table("{},{},{}\n"), ("x", "y", "height")),
    "only velocities": ("vel_x,vel_y,vel_z\n" + table("{},{},{}\n"), (0, 1, 2)),
    "x twice": ("x,x,y,z\n" + table("5,{},{},{}\n"), (1, 2, 3)),
    "numbered rows": (files.lines(numbered([1, 2, 3, 4])), (1, 2, 3)),
    "numbered types": (files.lines(numbered([2, 1, 1, 2])), (1, 2, 3)),
    "named types": ("4\na molecule\n" + table("C {} {} {}\n"), (1, 2, 3)),
    "both numbered by pandas": (",0,1,2\n" + table("9,{},{},{}\n"), ("0", "1", "2")),
    "npy": (npy(numbered([0, 1, 2, 3])), np.arange(1, 4)),
    "npy of records": (npy(np.rec.fromarrays(POINTS.T, names="a,b,x")), ["a", "b", "x"]),
}


@pytest.mark.parametrize("name", AMBIGUOUS)
def test_an_ambiguous_table_needs_its_columns_named(name):
    data, columns = AMBIGUOUS[name]
    with pytest.raises(ValueError, match=r"has the columns .*columns="):
        read(data, points=True)
    np.testing.assert_allclose(read(data, points=True, columns=columns), POINTS, 1e-7, 1e-12)


@pytest.mark.parametrize(
    ("message", "name", "options"),
    [
        ("'x', 'y', 'z', so 'w' does not", "csv", {"columns": ("x", "w")}),
        ("0, 1, 2, so 3 does not", "xyz", {"columns": (1, 2, 3)}),
        ("so -1 does not", "xyz", {"columns": (0, -1)}),
        ("so 'x' does not", "csv", {"columns": (0, "x")}),
        ("two or three names", "csv", {"columns": "xy"}),
        ("two or three names", "csv", {"columns": (0, 1.0)}),
        ("needs points=True", "csv", {"columns": (0, 1), "points": False}),
        ("PLY.*leave out columns=", "ply", {"columns": (0, 1)}),
    ],
)
def test_bad_columns(message, name, options):
    with pytest.raises(ValueError, match=message):
        read(FILES[name], **{"points": True} | options)


def test_a_grid_of_heights_is_not_taken_for_numbered_rows():
    grid = np.array([[x, y, 0.5 * x * y] for y in range(3) for x in range(4)])
    np.testing.assert_allclose(read(files.lines(grid), points=True), grid, 0, 1e-12)


def test_too_many_rows_are_refused_before_any_is_parsed():
    with pytest.raises(ValueError, match="limit of 10,000,000 points"):
        read(b"1 2\n" * 5000 + b"no\n" * 10**7, points=True)


def test_whole_numbers_between_commas_are_not_decimals():
    np.testing.assert_allclose(read("1,2,3\n4,5,6\n", points=True), [[1, 2, 3], [4, 5, 6]])


@pytest.mark.parametrize(
    ("message", "data"),
    [
        ("'7 8' in line 6", f"title\n{table()}7 8"),
        ("'1 2 3' in line 5", table("{} {} {} 0 0 1\n") + "1 2 3"),
        ("'1 two 3' in line 5", table() + "1 two 3\n"),
        ("'1 2 3' in line 5", table("{} {}\n") + "1 2 3\n"),
        ("'1 2' in line 1", "1 2\n" + table()),
        ("'1 2 3 4 5 6' in line 5", table() + "1 2 3 4 5 6\n"),
        ("'1,,3,4' in line 2", "1,2,3,4\n1,,3,4\n"),
        ("'1 2,000.5 3' in line 2", "1 2 3\n1 2,000.5 3\n"),
        ("'1,000.5 2 3' in line 1", "1,000.5 2 3\n1 2 3\n"),
        ("'Total,1,2,3' in line 6", "name,x,y,z\n" + table("a,{},{},{}\n") + "Total,1,2,3"),
        ("'a,n/a,2,3' in line 2", "name,x,y,z\na,n/a,2,3\nb,1,2,3\n"),
        ("1,956.* in line 2", '0.5,2,3\n"1,956",2,3\n'),
        ("may number its columns or be a point", "0,1,2\n4,4,5\n"),
        ("may number its columns or be a point", "0 1 2\n" + table()),
        ("'n/a,2,3' in line 2", "x,y,z\nn/a,2,3\n1,2,3\n"),
        ("'#DIV/0!,2,3' in line 2", "1,2,3\n#DIV/0!,2,3\n"),
        ("promises 9 points, and has 4", "9\n" + table()),
        ("truncated", npy(POINTS)[:-8]),
        (r"shape \[3, 40\]", npy(np.zeros((3, 40)))),
        ("holds object", npy(np.full((4, 3), None))),
        ("has no points", "nan nan nan\n"),
        ("not a cloud", "Dear reader,\n"),
        ("not a cloud", ""),
    ],
)
def test_bad_files(message, data):
    with pytest.raises(ValueError, match=message):
        read(data, points=True)
