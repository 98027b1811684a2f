"""The outcome of a replay."""

from dataclasses import dataclass

from kantoropt.numerics.arrays import Array


@dataclass(frozen=True, eq=False, repr=False)
class Measured:
    """In the user's units. Errors are standard errors, and None for a Fokker-Planck solve."""

    work: float | None
    work_error: float | None
    entropy_production: float
    entropy_production_error: float | None
    constraints: tuple[float | Array, ...]
    constraint_errors: tuple[float | Array | None, ...]
    mean: float | Array
    cov: float | Array
    strayed: float  # the mass that ended in a forbidden place, and is left out of the work and constraints
    works: Array | None  # of each particle
    positions: Array | None

    def __repr__(self) -> str:
        return f"{type(self).__name__}(work={self.work!r}, entropy_production={self.entropy_production!r})"
