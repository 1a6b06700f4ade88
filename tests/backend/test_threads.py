"""The backend's threads: beside OpenMP, without memory, and across a fork."""

import ctypes
import os
import subprocess
import sys

import pytest
import torch

import torch_sdot as ts
from problems import shapes
from support import rand

# A tiny solve starts no thread. After a large one, only those remain that keep OpenMP quiet.
COUNT_THREADS = """
import os, time, torch, torch_sdot as ts

def comes_true(condition, seconds):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)
    return condition()

def threads():
    return set(os.listdir("/proc/self/task"))

torch.set_num_threads(2)
torch.rand(10**6).exp()
before = threads()
ts.w2_squared(torch.rand(1, 2), torch.ones(2, 2))
assert threads() <= before

def leaves_a_team():
    ts.w2_squared(torch.rand(3000, 2), torch.ones(2, 2))
    time.sleep(0.01)  # for its own worker to leave
    return len(threads() - before) == 2

print(any(leaves_a_team() for _ in range(20)))
print(comes_true(lambda: threads() <= before, 60))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("policy", [{}, {"OMP_WAIT_POLICY": "active"}], ids=["default", "chosen"])
def test_openmp_gets_a_sleeping_team_unless_a_policy_was_chosen_and_all_threads_leave(policy):
    is_gnu = not hasattr(ctypes.CDLL(None), "__kmpc_fork_call")
    assert output_of(COUNT_THREADS, **policy) == [str(is_gnu and not policy), "True"]


def output_of(script, *arguments, **variables):
    env = {k: v for k, v in os.environ.items() if not k.startswith(("OMP_", "GOMP_"))} | variables
    command = [sys.executable, "-W", "ignore", "-c", script, *arguments]
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout.split()


# Prints whether the main thread is bound, and whether any new thread may only use its core.
BOUND_THREADS = """
import os, threading, time, torch, torch_sdot as ts

torch.set_num_threads(2)
torch.rand(10**6).exp()
own, seen = os.sched_getaffinity(0), {}

def watch():
    before = set(os.listdir("/proc/self/task"))
    while True:
        time.sleep(0.01)
        for thread in set(os.listdir("/proc/self/task")) - before:
            try:
                with open(f"/proc/self/task/{thread}/schedstat") as times:
                    seen[thread] = int(times.read().split()[0]), os.sched_getaffinity(int(thread))
            except OSError:
                pass

threading.Thread(target=watch, daemon=True).start()
time.sleep(0.1)
ts.w2_squared(torch.rand(100_000, 2), torch.ones(2, 2))
print(len(own), max(seen.values(), key=lambda pair: pair[0])[1] == own)
"""


@pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="needs Linux and two cores"
)
@pytest.mark.parametrize("binding", [{"OMP_PROC_BIND": "true"}, {"OMP_PLACES": "threads"}], ids=str)
def test_the_busiest_worker_does_not_share_the_core_of_a_bound_main_thread(binding):
    assert output_of(BOUND_THREADS, **binding) == ["1", "False"]


# Each child has so many bytes more than it uses at its start. The smallest steps are for the
# moments at which a new thread's stack just fits.
OUT_OF_MEMORY = """
import os, resource, sys, numpy as np, torch, torch_sdot as ts

torch.set_num_threads(1)
d = int(sys.argv[1])
points, target = torch.rand(2, 1500, d).double(), torch.rand(*[4] * d)
ts.w2_squared(points[:, :9], target)
torch.get_num_threads = lambda: 4  # so that only the backend starts threads
for room in np.concatenate([np.arange(0, 44, 1.4), np.arange(44, 200, 31)]):
    if not (child := os.fork()):
        used = int(open("/proc/self/statm").read().split()[0]) * os.sysconf("SC_PAGESIZE")
        resource.setrlimit(resource.RLIMIT_AS, (used + int(room * 2**20),) * 2)
        try:
            ts.w2_squared(points, target, max_iterations=1, on_failure="warn")
        except MemoryError:
            os._exit(3)
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("d", ["2", "3"])
def test_running_out_of_memory_raises_with_any_threads(d):
    assert set(output_of(OUT_OF_MEMORY, d)) == {"0", "3"}


# Forks again and again while another thread makes what it will share: a tree, coarser volumes, or
# the factor of a Hessian.
FORKS = """
import os, signal, sys, threading, time, torch, torch_sdot as ts
from problems import shapes

torch.set_num_threads(1)
if sys.argv[1] == "factor":
    plan = ts.transport(torch.rand(19_000, 2), torch.ones(1, 1))
    work = lambda: (plan.hvp(plan.points), plan.info)
else:
    spot = shapes.target("spot")
    target = (
        ts.MeshDensity(spot.vertices, torch.tensor(spot.faces).repeat(6, 1))
        if sys.argv[1] == "tree"
        else ts.VolumeDensity(torch.rand(150, 150, 150))
    )
    work = lambda: ts.w2_squared(torch.rand(9, 3), target, max_iterations=1, on_failure="warn")
(thread := threading.Thread(target=work)).start()
children = []
while thread.is_alive() and len(children) < 6:
    time.sleep(0.004)
    if not (child := os.fork()):
        signal.alarm(30)
        work()
        os._exit(0)
    children.append(child)
print(*(os.waitpid(child, 0)[1] for child in children))
"""


@pytest.mark.parametrize("shared", ["tree", "volume", "factor"])
def test_a_forked_child_finishes_what_another_thread_had_begun(shared):
    assert set(output_of(FORKS, shared)) == {"0"}


@pytest.mark.filterwarnings("ignore:the solve")
@pytest.mark.parametrize("trim", [0, 0.2])
@pytest.mark.parametrize("name", ["image", "torus", "spot", "box"])
def test_large_solves_and_batches_have_the_same_bits_on_any_threads(name, trim):
    """Only these have enough sites for threads to own rows, and to insert sites side by side."""
    target = {
        "image": ts.ImageDensity(0.1 + rand(9, 9)),
        "torus": ts.Box((0, 0), (1, 1), periodic=True),
        "spot": shapes.target("spot").density(),
        "box": ts.Box((0, 0, 0), (1, 1, 1)),
    }[name]
    d = target().dimension
    points = (
        rand(9000, 2)
        if d == 2
        else torch.tensor(shapes.cloud("matched", 3000, shapes.target("spot")))
    )
    results = []
    for threads in (1, 5):
        torch.set_num_threads(threads)
        loss_fn = ts.W2Loss(
            target, trim_points=trim, reduction="none", max_iterations=30, on_failure="warn"
        )
        for z in (points, points + 1e-4 * points.flip(0)):
            results.append(loss_fn([z[:50], z, z[:300]]))
        results.append(loss_fn.plan.potentials[1])
    assert all(map(torch.equal, results[:3], results[3:]))
