"""Many solves in one process, to find failures and leaks: hard problems and training runs."""

import argparse
import resource
import sys
import time

import numpy as np

import torch_sdot as ts
from problems import runs

KINDS = {
    "images": runs.hard_problem,
    "meshes": runs.hard_mesh,
    "volumes": runs.hard_volume,
    "boxes": runs.hard_box,
    "powers": runs.hard_power,
}


def resident_megabytes() -> float:
    with open("/proc/self/statm") as statm:
        return int(statm.read().split()[1]) * resource.getpagesize() / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=60, help="of 200 + 200 solves")
    parser.add_argument("--first-round", type=int, default=0)
    parser.add_argument("--max-points", type=int, default=2000)
    parser.add_argument("--min-points", type=int, default=1)
    parser.add_argument("--targets", choices=KINDS, default="images")
    parser.add_argument("--trimmed", action="store_true", help="by random shares of up to 0.9")
    parser.add_argument("--value-tol", type=float, help="and hold each value against the exact one")
    parser.add_argument("-p", type=float, help="one power for all problems")
    args = parser.parse_args()
    options = {"value_tol": args.value_tol} | ({"p": args.p} if args.p else {})

    infos, failures, memory, started = [], 0, [], time.perf_counter()
    for number in range(args.first_round, args.first_round + args.rounds):
        seeds = range(50 * number, 50 * (number + 1))
        sizes = args.max_points, args.min_points
        chosen = {
            f"problem {seed}": KINDS[args.targets](seed, *sizes, args.trimmed, **options)
            for seed in seeds
        }
        if args.targets == "images" and not (args.trimmed or args.value_tol or args.p):
            chosen[f"training run {number}"] = runs.training_run(number, 200)
        for name, run in chosen.items():
            try:
                infos.extend((info.iterations, info.seconds, name) for info in run)
            except (ts.ConvergenceError, AssertionError) as error:
                failures += 1
                print(f"{name} failed: {error!r}", flush=True)
        memory.append(resident_megabytes())
    iterations, seconds, names = zip(*infos, strict=True)
    print(f"{len(infos)} solves, {failures} failures, {time.perf_counter() - started:.0f} s")
    print("Newton steps (median, 99%, most):", *np.percentile(iterations, [50, 99, 100]).round())
    print(f"slowest solve: {max(seconds):.1f} s, in {names[np.argmax(seconds)]}")
    quarters = np.array_split(memory, min(4, len(memory)))
    print("resident MB at most, by quarter:", *(f"{part.max():.0f}" for part in quarters))
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
