"""Loading a million samples, beside numpy.loadtxt on the clean file."""

import re
import tempfile
import timeit
from pathlib import Path

import numpy as np

from kantoropt.model.samples import Samples


def seconds(read, path):
    """The best of five."""
    return min(timeit.repeat(lambda: read(path), number=1, repeat=5))


def main():
    trace = np.random.default_rng(0).normal(size=10**6)
    rows = "".join(f"{k / 400:.4f},{x:.8E}\n" for k, x in enumerate(trace))
    forms = {
        "clean": "time,x\n" + rows,
        "semicolons and decimal commas": "time;x\n" + rows.replace(",", ";").replace(".", ","),
        "Fortran exponents": "# time x\n" + rows.replace(",", " ").replace("E", "D"),
        "lost frames": "time,x\n" + re.sub(r"(?<=\.0000,).*", "", rows),
        "a header every 1000 rows": re.sub(
            r"(?m)^(?=\d*[05]\.0000|\d*[27]\.5000)", "# time x\n", rows
        ).replace(",", " "),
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
