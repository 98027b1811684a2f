"""The stored problem, as the theorem states it.

With H the integral of p ln p, minimise  sum_k rate_k E(y_k - x_k)^2 + objective  over all plans, where the
objective and each constraint is a row  kappa H + E f(y) + constant,  or else a limit on a covariance.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kantoropt.formula.interval import Array, Interval
from kantoropt.formula.planes import EVERYWHERE, NOWHERE, Planes
from kantoropt.proof.cells import spanning
from kantoropt.proof.certificate import Declined, Effort, Grid
from kantoropt.proof.integral import Function, Masses, filled, integrate
from kantoropt.proof.laws import Reader

FAR = 2.0**100  # an open axis gets walls here
SIGNS = {"at_most": 1, "at_least": -1, "equals": 0}  # sign * (quantity - bound) <= 0, or else they are equal


@dataclass(frozen=True)
class Row:
    kappa: float
    function: Function
    bound: float = 0.0
    sign: int = 0
    constraint: int = -1  # its number in the problem
    mean_axis: int | None = None


@dataclass(frozen=True)
class Spread:
    """The covariance of these axes, against the bound in the semidefinite order."""

    axes: tuple[int, ...]
    bound: Array
    sign: int
    constraint: int


class Statement:
    def __init__(self, document: Mapping[str, Any], arrays: Mapping[str, Array], effort: Effort) -> None:
        self.axes, self.effort, cost = document["axes"], effort, document["cost"]
        self.dim, domain = len(self.axes), document["domain"]
        if self.dim > 2:
            raise Declined("covers one and two axes only")
        if cost.get("frozen") or document["final_family"]:
            raise Declined(
                "does not cover frozen axes" if cost.get("frozen") else "does not cover final_family"
            )
        ends = np.array([domain[name] for name in self.axes], float).T  # a missing wall is NaN
        self.is_open, self.has_far_walls = np.isnan(ends).all(axis=0), bool(np.isnan(ends).any())
        self.lower, self.upper = np.where(np.isnan(ends), [[-FAR], [FAR]], ends)
        rings = {k: tuple(ends[:, k]) for k, name in enumerate(self.axes) if name in domain["periodic"]}
        self._reader = Reader(document, arrays, rings, self._log_total)
        self.circles, self._document = self._reader.circles, document

        self.source = self._reader.log_density(document["initial"])
        self._reader.mentioned.clear()
        self.is_work, self.kT = cost["kind"] == "work", document["kT"]
        weights = self.kT if self.is_work else cost["weights"] or 1.0
        self.rates = Interval(np.zeros(self.dim) + weights) / document["diffusion"] / document["duration"]
        self.objective = (
            Row(self.kT, self._reader.function(cost["final_potential"])) if self.is_work else Row(0.0, _zero)
        )
        self.rows: list[Row] = []
        self.spreads: list[Spread] = []
        self.barriers: list[Function] = []  # each is 1 where no mass may end, and else 0
        self.target: Function | None = None
        for number, stored in enumerate(document["constraint"]):
            self._add(number, stored)
        self.needs_entropy = any(row.kappa for row in (self.objective, *self.rows))
        # Along these axes, only the transport and the mean itself mind a shift of the final distribution.
        self.may_shift = self.is_open & [name not in self._reader.mentioned for name in self.axes]

    def _add(self, number: int, stored: dict[str, Any]) -> None:
        ((sign, bound),) = ((sign, stored[sense]) for sense, sign in SIGNS.items() if sense in stored)
        quantity, read = stored["quantity"], self._reader
        axes = (self.axes.index(stored["axis"]),) if stored.get("axis") else tuple(range(self.dim))
        row: Callable[..., Row] = functools.partial(Row, bound=bound, sign=sign, constraint=number)
        if quantity == "distribution" or (quantity == "kl" and bound == 0 and sign >= 0):
            if self.target:
                raise Declined("does not cover two fixed distributions")
            self.target = read.log_density(stored["reference"] if quantity == "kl" else bound)
        elif quantity == "mean":
            for k, entry in zip(axes, np.ravel(bound), strict=True):
                self.rows.append(row(0.0, lambda ys, k=k: ys[k], bound=entry, mean_axis=k))
        elif quantity in ("variance", "covariance"):
            self.spreads.append(Spread(axes, np.atleast_2d(bound), sign, number))
        elif quantity == "expectation":
            self.rows.append(row(0.0, read.function(stored["of"])))
        elif quantity == "probability":
            region = read.function(stored["region"])
            if (bound == 0 and sign >= 0) or (bound == 1 and sign <= 0):
                self.barriers.append(lambda ys: region(ys) if bound == 0 else Planes.of(1 - region(ys).range))
            elif not ((bound >= 1 and sign > 0) or (bound <= 0 and sign < 0)):  # these always hold
                self.rows.append(row(0.0, region))
        elif quantity == "kl":
            reference = read.normalised(stored["reference"])
            self.rows.append(row(1.0, lambda ys: -filled(reference(ys))))
        elif quantity == "free_energy":
            self.rows.append(row(self.kT, read.function(stored["potential"])))
        elif quantity == "entropy":
            self.rows.append(row(-1.0, _zero))
        else:
            raise Declined(f"does not cover {quantity.replace('_', ' ')}")
        if self.circles.keys() & set(axes) and quantity in ("mean", "variance", "covariance"):
            raise Declined("does not cover the moments of an angle")

    def functions(self, ys: list[Planes]) -> tuple[list[Planes], Any]:
        """The objective's and each row's, and where in each cell mass is barred, as `Planes.holes` has it."""
        found = [row.function(ys) for row in (self.objective, *self.rows)]
        barred: Any = functools.reduce(np.maximum, (part.holes for part in found), NOWHERE)
        for barrier in (barrier(ys) for barrier in self.barriers):
            barred = np.maximum(barred, np.where(barrier.low > 0, EVERYWHERE, barrier.high > 0))
        return found, barred

    def integrate(
        self, log_density: Function, *more: Any, grid: Grid = (), loss: float = 0.0, **options: Any
    ) -> Masses:
        """Between the walls. The arguments are those of `integral.integrate`."""
        whole = spanning(grid or self.effort.grid, self.lower, self.upper)
        return integrate(
            log_density, whole, self.effort.most_cells, loss or self.effort.loss, *more, **options
        )

    def _log_total(self, log_density: Function) -> Interval:
        """Its error enters other integrals, where no splitting removes it, so it gets a smaller share."""
        return self.integrate(
            log_density, price_of_total=3 * (self.effort.scale + self.effort.prices[1])
        ).log_total

    def free_energy(self, log_density: Function, potential: Function) -> Interval:
        def integrands(xs: list[Planes], majorant: Planes) -> list[Planes]:
            energy = potential(xs)
            unknown = np.where(energy.holes == NOWHERE, 0.0, np.inf)
            return [energy + majorant * self.kT + Interval(0.0, unknown)]

        masses = self.integrate(log_density, integrands, [1.0], self.kT)
        return masses.mean(masses.means[0]) - masses.log_total * self.kT

    @functools.cached_property
    def offset(self) -> Interval:
        """The constant in the cost: for work, minus the initial free energy."""
        own = self._document["initial"].get("potential")
        given = self._document["cost"].get("initial_potential", own)
        if not self.is_work or given is None:
            return Interval(0.0)
        if given == own:
            return self.integrate(self.source, price_of_total=self.kT).log_total * self.kT
        return -self.free_energy(self.source, self._reader.function(given))


def _zero(ys: list[Planes]) -> Planes:
    return Planes.of(0.0)
