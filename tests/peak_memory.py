"""The peak memory of a piece of work, measured in a process of its own."""

import os
import subprocess
import sys

import pytest

_PROGRAM = """
import numpy as np, scipy.sparse as sp, torch
from torchsketchridge import *

def status(name):
    return int(open("/proc/self/status").read().split(name)[1].split()[0]) * 1024

for solver in (None, PCG(20)):  # load the libraries' own code and buffers
    ridge(torch.randn(300, 3000), torch.randn(300, 3), 1e3, solver=solver)
{setup}
for work in {works!r}:
    open("/proc/self/clear_refs", "w").write("5")
    before = status("VmRSS:")
    exec(work)
    print(status("VmHWM:") - before)
"""


def extra_bytes(setup, *works):
    """How far each piece of work, given as source, raises the resident memory."""
    if not os.access("/proc/self/clear_refs", os.W_OK):
        pytest.skip("needs Linux's record of peak memory")
    # Large blocks then go back to the system when freed, so one piece of work cannot hide in another's leavings.
    environment = {**os.environ, "MALLOC_MMAP_THRESHOLD_": "131072"}
    program = _PROGRAM.format(setup=setup, works=works)
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, env=environment)
    assert result.returncode == 0, result.stderr
    return [int(line) for line in result.stdout.split()]
