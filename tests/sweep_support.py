"""A problem with a closed form, for the tests of sweeps."""

import csv
from statistics import NormalDist

ERASURE = """
duration = 1.0
diffusion = 1.0

[initial]
gaussian = { mean = 0.0, std = 1.0 }

[[constraint]]
quantity = "probability"
region = "x > 0"
at_most = 0.1
"""


def erasure_cost(error, duration=1.0):
    """The mass between 0 and the quantile 1 - error moves to 0."""
    normal = NormalDist()
    edge = normal.inv_cdf(1 - error)
    return (0.5 - error - edge * normal.pdf(edge)) / duration


def read_rows(path):
    with open(path, newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def holds(row, exact):
    return row["status"] == "optimal" and float(row["lower"]) - 1e-14 <= exact <= float(row["upper"]) + 1e-14
