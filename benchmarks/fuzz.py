"""Reads damaged files. Each must give a target or a ValueError, soon and in little memory."""

import argparse
import collections
import io
import itertools
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np

from problems import files

MAX_SECONDS, MAX_MEGABYTES = 2, 200

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seconds", type=float, default=300)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--keep", type=Path, default=Path("runs/fuzz"), help="where failures go")
args = parser.parse_args()


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


samples, rng = files.samples(), np.random.default_rng(args.seed)
originals = [data for _, data in samples.values()]
for read, data in samples.values():  # imports take time and memory too
    read(io.BytesIO(data))
warnings.simplefilter("error")
outcomes, slowest, end = collections.Counter(), 0, time.perf_counter() + args.seconds
for number, (name, (read, data)) in enumerate(itertools.cycle(samples.items())):
    data = files.damaged(data, originals, rng)
    peak, started, fault = peak_megabytes(), time.perf_counter(), None
    if started > end:
        break
    try:
        read(io.BytesIO(data))
        outcomes["read"] += 1
    except ValueError:
        outcomes["refused"] += 1
    except Exception as error:
        fault = repr(error)
    slowest = max(slowest, seconds := time.perf_counter() - started)
    if seconds > MAX_SECONDS or peak_megabytes() > peak + MAX_MEGABYTES:
        fault = f"took {seconds:.1f} s and {peak_megabytes() - peak:.0f} MB more"
    if fault:
        outcomes["failed"] += 1
        args.keep.mkdir(parents=True, exist_ok=True)
        (path := args.keep / f"{args.seed}-{number} {name}").write_bytes(data)
        print(f"{path}: {fault}", flush=True)
print(f"{dict(outcomes)}; at most {slowest:.2f} s and {peak_megabytes():.0f} MB")
sys.exit(outcomes["failed"] > 0)
