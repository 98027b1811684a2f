"""The distribution in which the optimal plan ends."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from kantoropt.bounds.affine.plan import AffineMap
from kantoropt.bounds.evidence import Plan
from kantoropt.canonical.points import as_shaped
from kantoropt.canonical.task import Task
from kantoropt.errors import InputError
from kantoropt.model.distributions import Density, Gaussian, Law
from kantoropt.model.functions import PythonFunction
from kantoropt.numerics.arrays import Array
from kantoropt.protocol.arguments import canonical_points, whole_number
from kantoropt.protocol.drive import flow_of, require_density
from kantoropt.protocol.flow import Flow
from kantoropt.protocol.line_flow import LineFlow

_MOST_NUMBERS = 10**8


class Final:
    """The final distribution, which is the initial one pushed forward by the map: `Solution.final`.

    It may serve as the initial distribution of another problem, unless it has a point mass.

    Attributes
    ----------
    mean, cov : float or ndarray
        Numbers on one axis, and otherwise arrays. On a periodic axis they are NaN.

    Examples
    --------
    >>> s = ko.solve(ko.Problem(ko.Gaussian(0, std=1), [ko.Mean() == 2], duration=1, diffusion=1))
    >>> round(s.final.mean, 6), round(float(s.final.pdf(2)), 4), s.final.sample(3).shape
    (2.0, 0.3989, (3,))
    """

    def __init__(self, task: Task, plan: Plan, mean: Array, cov: Array) -> None:
        self._task, self._plan = task, plan
        self.mean: float | Array = mean.item() if task.dim == 1 else mean
        self.cov: float | Array = cov.item() if task.dim == 1 else cov

    @cached_property
    def _flow(self) -> Flow:
        return flow_of(self._task, self._plan)

    def pdf(self, x: ArrayLike) -> Array:
        """The density p(T(x)) = p0(x) / |det grad T(x)|, which leaves out `singular_mass`.

        Parameters
        ----------
        x : array_like
            Any shape on one axis; otherwise ``(..., d)``.
        """
        task = self._task
        points, shape = canonical_points(task, x)
        if not len(points) or self.singular_mass > 1 - 1e-9:
            return np.zeros(shape)[()]
        with np.errstate(all="ignore"):
            return as_shaped(np.exp(self._flow.log_density(1.0, points) - task.frame.log_volume), shape)

    def sample(self, n: int, seed: int = 0) -> Array:
        """Independent points: shape (n,) on one axis, and (n, d) otherwise.

        Parameters
        ----------
        n : int
            How many.
        seed : int, optional
            Of the random numbers.
        """
        task = self._task
        require_density(task)
        count = whole_number(n, "n", 0, _MOST_NUMBERS // task.dim)
        points = task.source.sample(count, np.random.default_rng(whole_number(seed, "seed", 0)))
        with np.errstate(all="ignore"):
            ends = task.frame.to_domain(self._plan.map(task, points)) if count else points
        return ends[:, 0] if task.dim == 1 else ends

    @property
    def point_masses(self) -> tuple[tuple[float, float], ...]:
        """In one dimension, a pair (place, mass) for each point that holds mass. Empty otherwise."""
        if not isinstance(self._flow, LineFlow):
            return ()
        places, masses = self._flow.point_masses
        return tuple(
            sorted(
                zip(self._task.frame.to_domain(places[:, None])[:, 0].tolist(), masses.tolist(), strict=True)
            )
        )

    @property
    def singular_mass(self) -> float:
        """The mass on points, edges and faces. Above one dimension it is counted on 4000 samples."""
        return self._flow.singular_mass

    def _as_law(self, key: str) -> Law:
        """So that one protocol can start where another ended, and `certify` can take it."""
        if self.singular_mass > 1e-6:
            raise InputError(f"{key}: this final distribution has a point mass, so it has no density.")
        if self._task.source.is_gaussian and isinstance(self._plan, AffineMap):
            return Gaussian(self.mean, cov=self.cov)
        return Density(_Pdf(self))

    def __repr__(self) -> str:
        return f"Final(mean={np.asarray(self.mean).tolist()}, cov={np.asarray(self.cov).tolist()})"


class _Pdf(PythonFunction):
    def __init__(self, final: Final) -> None:
        super().__init__(final.pdf, "final.pdf")
        self._dim = final._task.dim
        self._places = final.sample(2000).reshape(-1, self._dim)

    def _landmarks(self, axis: int) -> Array:
        return np.quantile(self._places[:, axis], np.linspace(0, 1, 21))
