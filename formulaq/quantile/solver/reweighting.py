"""Refits one solution under many weight vectors.

All draws lie near the same plane, so they share one band. The other rows' pull and the check
of their signs are then one matrix product each for a whole batch of draws.
"""

import math

import numpy as np

from formulaq._types import Floats
from formulaq.quantile.solver import band, simplex
from formulaq.quantile.solver.records import Solution
from formulaq.quantile.solver.solver import Solver
from formulaq.quantile.status import Status
from formulaq.rows.memory import MemoryRows


class Reweighter:
    def __init__(self, solver: Solver, solution: Solution) -> None:
        assert isinstance(solver.rows, MemoryRows)
        self.solver, self.solution, self.block = solver, solution, solver.rows.whole

    def refit(self, weights: Floats) -> tuple[Floats, bool]:
        """The coefficients under each row of `weights`, and whether all fits converged."""
        fits = [self.solver.refit(self.solution, w=w) for w in weights]
        failed = Status.NOT_CONVERGED | Status.SINGULAR
        return np.array([fit.coef for fit in fits]), not any(fit.status & failed for fit in fits)
