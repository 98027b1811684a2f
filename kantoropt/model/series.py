"""Statistics of one column of samples: how much to smooth it, and how long it remembers."""

import math

import numpy as np

from kantoropt.numerics.arrays import Array

_BINS = 2**14
_WIDEST = 0.6
_MOST_STEPS = 2**17


def bandwidth(column: Array, dim: int) -> float:
    """The width of a Gaussian kernel for a column of variance 1 that is one of `dim`.

    This is the two-stage plug-in rule of Sheather and Jones (1991). A rule of thumb would merge narrow wells.
    """
    count = len(column)
    counts, edges = np.histogram(column, _BINS // 2)
    frequencies = 2 * np.pi * np.fft.rfftfreq(_BINS * 2, edges[1] - edges[0])
    power = np.abs(np.fft.rfft(counts / count, _BINS * 2)) ** 2

    def roughness(order: int, pilot: float) -> float:
        """The integral of the square of the density's derivative of this order."""
        weights = frequencies ** (2 * order) * np.exp(-((pilot * frequencies) ** 2) / 2)
        return float(weights @ power * frequencies[1] / np.pi)

    peak = 1 / math.sqrt(2 * math.pi)
    spread = min(1.0, float(np.ptp(np.quantile(column, [0.25, 0.75]))) / 1.349) or 1.0
    third = roughness(3, spread * (30 * peak / (105 / (32 * math.sqrt(math.pi)) * count)) ** (1 / 9))
    second = roughness(2, (6 * peak / (max(third, 1e-9) * count)) ** (1 / 7))
    width = (2 * math.sqrt(math.pi) * max(second, 1e-9) * count) ** -0.2
    return min(_WIDEST, width * count ** (1 / 5 - 1 / (dim + 4)))


def resolution(column: Array) -> float:
    """The usual gap between distinct values, in standard deviations. Whole pixels must not make a comb."""
    gaps = np.diff(np.unique(column[:: max(1, len(column) // 20_000)]))
    return min(_WIDEST, float(np.median(gaps) / column.std())) if len(gaps) else _WIDEST


def autocorrelation_time(column: Array) -> float:
    """How many samples are worth one independent sample, by Geyer's initial positive sequence (1992)."""
    group = -(-len(column) // _MOST_STEPS)  # means of groups have the same long-run variance
    centred = column - column.mean()
    variance = centred @ centred / len(centred)
    if not variance > 0:
        return 1.0
    means = centred[: len(centred) // group * group].reshape(-1, group).mean(axis=1)
    size = 2 ** (2 * len(means) - 1).bit_length()
    lagged = np.fft.irfft(np.abs(np.fft.rfft(means, size)) ** 2)[: len(means) // 2 * 2] / len(means)
    pairs = lagged[0::2] + lagged[1::2]
    kept = np.minimum.accumulate(pairs).clip(min=0)
    return max(1.0, float(group * (2 * kept.sum() - lagged[0]) / variance))
