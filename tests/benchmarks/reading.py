"""Loading a million samples, in CPU time, beside numpy.loadtxt on the clean file."""

import tempfile
import time
from pathlib import Path

import numpy as np

from kantoropt.model.samples import Samples


def seconds(read, path):
    start = time.process_time()
    read(path)
    return time.process_time() - start


def main():
    trace = np.random.default_rng(0).normal(size=10**6)
    rows = "".join(f"{k / 400:.4f},{x:.8E}\n" for k, x in enumerate(trace))
    forms = {
        "clean": "time,x\n" + rows,
        "semicolons and decimal commas": "time;x\n" + rows.replace(",", ";").replace(".", ","),
        "Fortran exponents": "# time x\n" + rows.replace(",", " ").replace("E", "D"),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "trace.csv")
        path.write_text(rows)
        baseline = seconds(lambda path: np.loadtxt(path, delimiter=","), path)
        print(f"{'numpy.loadtxt':32}{baseline:6.2f} s")
        for name, text in forms.items():
            path.write_text(text)
            taken = seconds(Samples, path)
            print(f"{name:32}{taken:6.2f} s{taken / baseline:6.1f} x")


if __name__ == "__main__":
    main()
