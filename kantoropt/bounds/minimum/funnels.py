"""Thin wells and ridges, into which a whole range of points falls.

Sites lie far apart along a ridge, so by cost alone its nearest one loses to seeds in other basins. Here each
is ranked by what it would cost after sliding along its ridge.
"""

import numpy as np

from kantoropt.bounds.minimum.descent import Minimum, descend
from kantoropt.bounds.minimum.floors import TABLE
from kantoropt.bounds.minimum.landscape import Landscape
from kantoropt.bounds.minimum.sites import Sites
from kantoropt.numerics.arrays import Array, batches, squares

_NUDGE = 0.01  # of a start, to see how its end follows
_THIN = 0.2  # an end that follows by less than this share, in some direction, is in a funnel
_SLIDE = 0.95  # the share of a slide that is taken to be free, so that the nearest site of a ridge wins


class Funnels:
    def __init__(self, land: Landscape, sites: Sites) -> None:
        self.land, starts = land, sites.starts
        polished, staying = _from(land, starts, sites.ends), _from(land, starts, land.clip(starts))
        nudged = [_from(land, starts + nudge, polished.places) for nudge in _NUDGE * np.eye(land.dim)]
        follows = np.stack([land.box.shortest(each.places - polished.places) for each in nudged], 1) / _NUDGE
        shares, axes = np.linalg.eigh(np.nan_to_num(follows + follows.transpose(0, 2, 1)) / 2)
        is_leap = polished.values < staying.values - 1e-8 * np.abs(polished.values)
        # A descent that stalled has met an edge, which has a search of its own.
        kept = (is_leap | (shares[:, 0] < _THIN)) & (polished.errors < 1e-6) & np.isfinite(polished.values)
        slides = np.einsum("nik,nk,njk->nij", axes, shares.clip(0, 1) * (shares >= _THIN), axes)[kept]
        ends = land.wrap(polished.places[kept])
        starts = ends + (starts - polished.places)[kept]
        for turn in np.diag(land.box.period)[land.box.periodic]:
            starts, ends = (np.concatenate([each, each + turn, each - turn]) for each in (starts, ends))
            slides = np.tile(slides, (3, 1, 1))
        self.ends, self.heights = ends, land(ends) if len(ends) else np.zeros(0)
        self.starts, self.slides, slides = starts, slides, _SLIDE * slides
        # From x, the cost is about |x - end|^2 + height - (x - start).slide.(x - start).
        pulls = np.einsum("nij,nj->ni", slides, starts)
        constants = (
            squares(ends) - (pulls * starts).sum(axis=1) + self.heights - self.heights.min(initial=np.inf)
        )
        self.models = np.column_stack([-slides.reshape(-1, land.dim**2), 2 * (pulls - ends), constants]).T

    def improve(self, points: Array, found: Minimum) -> None:
        """Descend from the most promising funnel of each point, if that is low enough to gain."""
        if not len(self.ends):
            return
        products = (points[:, :, None] * points[:, None]).reshape(len(points), -1)
        terms = np.column_stack([products, points, np.ones(len(points))])
        parts = batches(len(points), TABLE // len(self.ends) + 1)
        best = np.concatenate([(terms[part] @ self.models).argmin(axis=1) for part in parts])
        at = np.flatnonzero(self.heights[best] < found.values)
        if len(at):
            land, points, best = self.land, points[at], best[at]
            slid = land.clip(
                self.ends[best] + np.einsum("nij,nj->ni", self.slides[best], points - self.starts[best])
            )
            gains = (
                squares(slid - points) + land(slid) < squares(self.ends[best] - points) + self.heights[best]
            )
            found.improve(at, _from(land, points, np.where(gains[:, None], slid, self.ends[best])))


def _from(land: Landscape, points: Array, seeds: Array) -> Minimum:
    seeds = land.nearest_copies(seeds, points)
    return descend(land, points, seeds, squares(seeds - points) + land(seeds))
