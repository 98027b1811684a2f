"""Time `kantoropt sweep` from the shell, start-up included. It needs two quiet cores."""

import csv
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from kantoropt.api.sweeps.processes import THREAD_LIMITS

ERASURE = """
duration = 1.0
diffusion = 1.0
initial.mixture = [{ mean = -1.0, std = 0.3 }, { mean = 1.0, std = 0.3 }]
constraint = [{ quantity = "probability", region = "x > 0", at_most = 0.1 }]
"""
PLANE = """
duration = 1.0
diffusion = 1.0
initial.gaussian = { mean = [0.0, 0.0], std = [0.4, 0.5] }
constraint = [{ quantity = "kl", reference.potential = "3*(x^2 - 1)^2 + 4*(y - x/2)^2", at_most = 0.3 }]
"""


def seconds(problem, *arguments):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "problem.toml").write_text(problem)
        command = [sys.executable, "-m", "kantoropt", "sweep", "problem.toml", "--out", "table.csv"]
        one_thread = os.environ | dict.fromkeys(THREAD_LIMITS, "1")
        start = time.perf_counter()
        subprocess.run([*command, *arguments], cwd=folder, env=one_thread, check=True, stdout=subprocess.PIPE)
        elapsed = time.perf_counter() - start
        with Path(folder, "table.csv").open() as table:
            assert {row["status"] for row in csv.DictReader(table)} == {"optimal"}
    return elapsed


def main():
    line = seconds(ERASURE, "--vary", "probability.at_most=0.001:0.49:100")
    print(f"100 points of a 1-D erasure bound, one process: {line:.1f} s (goal: under 30 s)")
    seconds(PLANE, "--vary", "kl.at_most=0.3")  # fills the cache of compiled code
    one, two = (seconds(PLANE, "--vary", "kl.at_most=0.2:0.5:24", *jobs) for jobs in ([], ["--jobs", "2"]))
    print(f"24 points of a 2-D KL bound: one process {one:.1f} s, two processes {two:.1f} s")
    print(f"two processes are {one / two:.2f} times as fast (goal: at least 1.5)")
    return 0 if line < 30 and one / two >= 1.5 else 1


if __name__ == "__main__":
    sys.exit(main())
