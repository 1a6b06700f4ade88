"""The backend's threads, as the operating system lists them."""

import ctypes
import os
import subprocess
import sys

import pytest

# One point gives the pool nothing to share, so any new threads are those that keep OpenMP quiet.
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
print(comes_true(lambda: len(threads() - before) == 2, 2))
ts.w2_squared(torch.rand(3000, 2), torch.ones(2, 2))
print(comes_true(lambda: threads() <= before, 60))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("policy", [{}, {"OMP_WAIT_POLICY": "active"}], ids=["default", "chosen"])
def test_openmp_gets_a_sleeping_team_unless_a_policy_was_chosen_and_all_threads_leave(policy):
    is_gnu = not hasattr(ctypes.CDLL(None), "__kmpc_fork_call")
    env = {k: v for k, v in os.environ.items() if not k.startswith(("OMP_", "GOMP_"))} | policy
    output = subprocess.check_output([sys.executable, "-c", COUNT_THREADS], env=env, text=True)
    assert output.split() == [str(is_gnu and not policy), "True"]
