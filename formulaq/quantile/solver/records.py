"""What the solver is told and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from formulaq._storage import stored_as
from formulaq._types import Floats
from formulaq.quantile.options import SolverOptions

Report = Callable[[float, str, int, float, Floats], None]  # tau, stage, iteration, gap, coef


@dataclass(frozen=True)
class Controls:
    options: SolverOptions
    interior_only: bool = False
    report: Report | None = None


@stored_as("solution")
@dataclass(frozen=True)
class Solution:
    """The fit at one quantile, in the solver's coordinates."""

    tau: float
    coef: Floats
    objective: float
    n_iter: int
    status: int
    point: Floats  # the optimum for the perturbed response, from which nearby fits start
    effects: Floats | None = None

    def for_storage(self) -> "Solution":
        return replace(self, status=int(self.status))


@stored_as("geometry")
@dataclass(frozen=True)
class Geometry:
    """The scales of a problem, which all of its subsamples and bands share."""

    whitener: Floats  # upper triangular T, with T'(X'W²X)T = I
    tilt: Floats  # among equal optima, the one least along this whitened direction is taken
    slope_tolerance: float  # the rounding in a slope along a whitened unit vector
    spread: float  # a robust scale of the response
    jitter: float  # the size of the perturbation that breaks ties in the response
