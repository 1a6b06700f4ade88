"""The time and memory that `MeshDensity.from_file` takes for 1.3 million faces, by format."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import trimesh

from problems import files

# Each file is read in a fresh process. The kernel's count of the peak is reset after the imports.
READ = """
import re, sys, time, torch_sdot as ts
def megabytes(name):
    return int(re.search(name + r":\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024
open("/proc/self/clear_refs", "w").write("5")
before, started = megabytes("VmRSS"), time.perf_counter()
ts.MeshDensity.from_file(sys.argv[1])
print(time.perf_counter() - started, megabytes("VmHWM") - before)
"""
WRITERS = {
    "GLB": lambda *mesh: files.Gltf(*mesh).binary(),
    "binary PLY": lambda *mesh: files.ply(*mesh, binary=True),
    "binary STL": files.binary_stl,
    "OBJ": files.obj,
    "OFF": files.off,
    "text PLY": files.ply,
    "text STL": files.text_stl,
}

sphere = trimesh.creation.icosphere(8)
with tempfile.TemporaryDirectory() as folder:
    paths = {name: Path(folder, name) for name in WRITERS}
    for name, write in WRITERS.items():
        paths[name].write_bytes(write(np.array(sphere.vertices), np.array(sphere.faces)))
    rounds = [
        [subprocess.check_output([sys.executable, "-c", READ, p]).split() for p in paths.values()]
        for _ in range(3)
    ]
    medians = np.median(np.array(rounds, float), 0)
    print("| format | file, MB | seconds | over GLB | memory added, MB |")
    for (name, path), (seconds, added) in zip(paths.items(), medians, strict=True):
        size, ratio = path.stat().st_size / 2**20, seconds / medians[0, 0]
        print(f"| {name} | {size:.0f} | {seconds:.2f} | {ratio:.1f} | {added:.0f} |")
