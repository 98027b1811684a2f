"""Where a solution's mass is and where it goes, in the user's coordinates: the numbers behind the pictures.

Time is a share of the duration, from 0 to 1.
"""

from functools import cached_property

import numpy as np

from kantoropt.bounds.affine.plan import AffineMap
from kantoropt.bounds.entropic.inverse_map import InverseMap
from kantoropt.bounds.standstill import Standstill
from kantoropt.canonical.functions import function_field
from kantoropt.errors import InputError
from kantoropt.files.protocol_file import write_protocol
from kantoropt.model import quantities as q
from kantoropt.numerics.arrays import Array, tensor_points
from kantoropt.protocol.protocol import Protocol
from kantoropt.report.shown import Shown
from kantoropt.report.sketch import Sketch

_TAIL = 1e-3
_LINE_POINTS = 260
_FLAT = 1e-6  # a map that squeezes some direction by this much puts its mass on an edge
_MOST_DOTS = 1500
_FIBONACCI = (196_418, 121_393)


class Scene:
    """`pair` are the two axes that a plane shows: with more than two, those that cost the most."""

    def __init__(self, solution: Shown) -> None:
        self.solution, self.task = solution, solution._task
        self.frame, self.dim = self.task.frame, self.task.dim
        self.space, self.length = self.frame.space, solution._problem._units.get("length", "")
        self._is_affine = isinstance(solution._evidence.plan, AffineMap | Standstill)
        self.has_stand_in = False
        self._sources = self._sample(20_000 if self.dim < 3 else 150_000)
        self.starts = self.frame.to_domain(self._sources)
        self.moves = self.moves_from(self.starts)
        self.start_window = self._span(self.starts)
        both = np.hstack([self.start_window, self._span(self.particles(1))])
        low, high = both.min(axis=1), both.max(axis=1)
        pad = 0.03 * (high - low)  # a narrow cloud that goes far stays clear of the frame
        self.window = np.column_stack([low - pad, high + pad]).clip(
            self.space.lower[:, None], self.space.upper[:, None]
        )
        costs = np.nan_to_num(np.array(solution._summary["partial_entropy_production"], float))
        self.by_cost: list[int] = np.argsort(-costs, kind="stable").tolist()
        self.pair = sorted(self.by_cost[:2])

    def _sample(self, count: int) -> Array:
        source, generator = self.task.source, np.random.default_rng(0)
        try:
            return source.sample(count, generator)
        except InputError:  # beyond three axes, only the moments of samples are known
            self.has_stand_in = True
            return generator.multivariate_normal(source.mean, source.cov, count)

    def _span(self, points: Array) -> Array:
        """For each axis, two ends that hold nearly all the points. A wall close by is taken in."""
        low, left, right, high = np.quantile(points, [_TAIL, 0.05, 0.95, 1 - _TAIL], axis=0)
        reach = 3 * np.maximum(right - left, self.starts.std(axis=0) / 10)  # heavy tails are cut off
        low, high = np.maximum(low, left - reach), np.minimum(high, right + reach)
        pad = 0.1 * np.maximum(high - low, reach / 3)
        lower, upper, periodic = self.space.lower, self.space.upper, self.space.periodic
        low = np.where(periodic | (low - 2 * pad < lower), lower, low - pad)
        return np.column_stack([low, np.where(periodic | (high + 2 * pad > upper), upper, high + pad)])

    @property
    def true_ratio(self) -> float | None:
        """The plane's height over its width, unless equal scales would make it a sliver."""
        across, up = np.ptp(self.window[self.pair], axis=1)
        return float(up / across) if 0.4 < up / across < 2.5 else None

    def title(self, axis: int) -> str:
        name = self.space.axes[axis]
        return f"{name} ({self.length})" if self.length else name

    def density_title(self, dim: int = 1) -> str:
        return f"density (1/{self.length}{'²' * (dim - 1)})" if self.length else "density"

    def moves_from(self, starts: Array) -> Array:
        """The short way round a periodic axis."""
        points = self.frame.to_canonical(starts)
        return (
            self.task.box.shortest(self.solution._evidence.plan.map(self.task, points) - points)
            @ self.frame.basis.T
        )

    def particles(self, share: float) -> Array:
        return self.space.wrap(self.starts + share * self.moves)

    def time(self, share: float) -> float:
        return share * self.task.physics.duration

    def regions(self, points: Array) -> list[tuple[str, Array]]:
        """The name of each region that a probability is about, and which of the points are in it."""
        quantities = [getattr(given, "quantity", None) for given in self.solution._problem._constraints]
        functions = {
            str(one._function): one._function for one in quantities if isinstance(one, q.Probability)
        }
        places = self.frame.to_canonical(points)
        return [(name, function_field(f, self.frame, True)(places) == 1) for name, f in functions.items()]

    @property
    def singular_mass(self) -> float:
        return 0.0 if self.has_stand_in else self.solution.final.singular_mass

    def point_masses(self, share: float) -> tuple[tuple[float, float], ...]:
        return self.solution.final.point_masses if share == 1 else ()

    def even_starts(self, count: int) -> Array:
        low, high = self.start_window[0]
        return np.linspace(low, high, count + 2)[1:-1]

    @cached_property
    def _tracers(self) -> tuple[Array, Array]:
        """Starts that carry a fine grid along with the mass, however narrow it gets."""
        even = self.even_starts(_LINE_POINTS)
        starts = np.union1d(even, np.quantile(self.starts, np.linspace(0.005, 0.995, 67)))[:, None]
        return starts, self.moves_from(starts)

    def line(self, share: float) -> tuple[Array, Array]:
        """In one dimension: places, and the density there without its point masses."""
        (low, high), (starts, moves) = self.window[0], self._tracers
        hair = 1e-6 * (high - low)
        even = np.linspace(low + hair, high - hair, _LINE_POINTS)
        places = np.append(even, self.space.wrap(starts + share * moves))
        for place, _ in self.point_masses(share):
            places = np.append(places[np.abs(places - place) > hair], [place - hair, place + hair])
        places = np.unique(places[(places > low + hair / 2) & (places < high - hair / 2)])
        return places, self.solution.protocol.density(self.time(share), places)

    def marginal(self, share: float, axes: list[int], count: int) -> Array:
        """The density over some axes, on the cells of the window, from sampled particles."""
        places = self.particles(share)
        return self._histogram(places, np.full(len(places), 1 / len(places)), axes, count, 1.5)

    def _histogram(self, places: Array, masses: Array, axes: list[int], count: int, blur: float) -> Array:
        from scipy.ndimage import gaussian_filter

        sums = np.histogramdd(places[:, axes], count, self.window[axes].tolist(), weights=masses)[0]
        modes = ["wrap" if self.space.periodic[axis] else "reflect" for axis in axes]
        return gaussian_filter(sums / np.prod(np.ptp(self.window[axes], axis=1) / count), blur, mode=modes)

    def _source_box(self, margin: float) -> tuple[Array, Array]:
        """In canonical coordinates."""
        box, (low, high) = self.task.box, np.quantile(self._sources, [1e-4, 1 - 1e-4], axis=0)
        pad = np.where(box.periodic, np.inf, margin * (high - low))
        return np.maximum(low - pad, box.lower), np.minimum(high + pad, box.upper)

    @cached_property
    def protocol(self) -> Protocol:
        """The one to draw potentials and forces from."""
        if self.dim == 1 or self._is_affine or isinstance(self.solution._evidence.plan, InverseMap):
            return self.solution.protocol
        sketch = Sketch(self.task, self.solution._evidence.plan, *self._source_box(0.35))
        return Protocol(self.task, sketch, self.solution._summary, write_protocol)

    @property
    def is_torn(self) -> bool:
        """Whether a plane has a gap, whose barrier a sketch would blur away."""
        return self.dim == 2 and self.solution.protocol._drive.flow.has_gap

    @cached_property
    def _cloud(self) -> tuple[Array, Array, Array]:
        """In two dimensions: starts on a fine lattice, their moves and their masses."""
        (count, step), (low, high) = _FIBONACCI, self._source_box(0.1)
        points = low + (high - low) * (np.outer(np.arange(count), [1, step]) % count + 0.5) / count
        masses = np.exp(self.task.source.log_pdf(points)) * np.prod(high - low) / count
        kept = masses > 1e-4 / count
        starts = self.frame.to_domain(points[kept])
        return starts, self.moves_from(starts), masses[kept]

    def _is_flattened(self, starts: Array) -> Array:
        stretch = self.solution._evidence.plan.jacobian(self.task, self.frame.to_canonical(starts))
        return np.linalg.svd(stretch, compute_uv=False)[:, -1] < _FLAT

    def centres(self, axis: int, count: int) -> Array:
        low, high = self.window[axis]
        return low + (high - low) * (np.arange(count) + 0.5) / count

    @cached_property
    def _likeliest(self) -> Array:
        candidates = np.vstack([self.task.source.mean, self._sources[:2000]])
        best = 0 if self.has_stand_in else self.task.source.log_pdf(candidates).argmax()
        return self.frame.to_domain(candidates[best][None])

    def plane_points(self, share: float, count: int) -> Array:
        """The centres of count x count cells. Any further axes follow the most probable start."""
        through = self._likeliest + share * self.moves_from(self._likeliest)
        points = np.repeat(through, count**2, axis=0)
        points[:, self.pair] = tensor_points([self.centres(axis, count) for axis in self.pair])
        return points

    def plane(self, share: float, count: int) -> Array:
        """The density over the pair of axes, with the first along the first index."""
        if self.dim > 2:
            return self.marginal(share, self.pair, count)
        is_singular = share == 1 and self.singular_mass > 0
        in_cells = self.particles(share) / np.ptp(self.window, axis=1) * count
        if self._is_affine and np.linalg.eigvalsh(np.cov(in_cells.T))[0] > 2**2:  # the cells resolve it
            density = self.solution.protocol.density(self.time(share), self.plane_points(share, count))
            return density.reshape(count, count)
        # A numerical map's derivative is rough from cell to cell, so the mass itself is carried along.
        starts, moves, masses = self._cloud
        masses = masses * ~self._is_flattened(starts) if is_singular else masses
        return self._histogram(self.space.wrap(starts + share * moves), masses, self.pair, count, count / 120)

    def occupied(self, share: float, count: int) -> Array:
        """The cells of the plane that any mass is in."""
        from scipy.ndimage import binary_closing

        starts, moves, masses = self._cloud
        found = self._histogram(self.space.wrap(starts + share * moves), masses, self.pair, count, 0) > 0
        return found | binary_closing(found)

    @cached_property
    def edge_points(self) -> Array:
        """In two dimensions, samples of the mass that ends on a curve or a point."""
        if self.dim != 2 or not self.singular_mass:
            return np.zeros((0, 2))
        return self.particles(1)[:_MOST_DOTS][self._is_flattened(self.starts[:_MOST_DOTS])]

    def arrows(self, count: int = 45) -> tuple[Array, Array]:
        """About `count` starts on a grid over the bulk of the mass, and their moves, on the pair of axes."""
        shown = self.starts[:20_000, self.pair]
        scaled = (shown - np.median(shown, axis=0)) / np.ptp(self.window[self.pair], axis=1)
        for spacing in np.geomspace(0.2, 0.02, 25):
            nodes = np.round(scaled / spacing)
            _, owners, crowds = np.unique(nodes @ [1, 1j], return_inverse=True, return_counts=True)
            if len(bulk := np.flatnonzero(crowds >= 0.1 * len(shown) / count)) >= count:
                break
        misses = np.linalg.norm(scaled / spacing - nodes, axis=1)
        chosen = [np.where(owners == node, misses, np.inf).argmin() for node in bulk]
        return shown[chosen], self.moves[chosen][:, self.pair]
