"""What the benchmarks share."""

import math
import time
from collections.abc import Callable


def best_times(*tasks: Callable[[], object], repeats: int = 5) -> list[float]:
    """The least seconds that each task took. They take turns, so noise falls on all alike."""
    best = [math.inf] * len(tasks)
    for _ in range(repeats):
        for k, task in enumerate(tasks):
            started = time.perf_counter()
            task()
            best[k] = min(best[k], time.perf_counter() - started)
    return best


def peak_megabytes() -> float:
    with open("/proc/self/status") as status:
        return int(status.read().split("VmHWM:")[1].split()[0]) / 1e3
