"""Refits one solution under many weight vectors.

All draws lie near the same plane, so they share one band and start from its vertex. A draw
that strays beyond the band takes the general path.
"""

import math

import numpy as np

from formulaq._types import Floats
from formulaq.quantile.solver import band, simplex
from formulaq.quantile.solver.records import Solution
from formulaq.quantile.solver.solver import Solver
from formulaq.quantile.status import Status
from formulaq.rows.memory import MemoryRows

# The band reaches this many standard deviations of a draw's plane to either side.
_DEVIATIONS = 4.5


class Reweighter:
    def __init__(self, solver: Solver, solution: Solution, inflation: float) -> None:
        """`inflation` is a draw's variance over what resampling single rows would give."""
        assert isinstance(solver.rows, MemoryRows)
        self.solver, self.solution, self.block = solver, solution, solver.rows.whole
        self.tableau: simplex.Tableau | None = None
        if solver.absorbs or solver.controls.interior_only:
            return
        block, geometry, tau = self.block, solver.geometry, solution.tau
        k, n = block.X.shape
        r = block.y + geometry.jitter * band.noise_of(block) - solution.point @ block.X
        size = int(2 * _DEVIATIONS * math.sqrt(inflation * n * k * tau * (1 - tau))) + 12 * k
        scores = np.abs(r) / np.maximum(band.reach_of(block, geometry.whitener), 1e-300)
        self.band = np.sort(np.argpartition(scores, size)[:size]) if 2 * size < n else np.arange(n)
        self.above = r >= 0
        psi = self._scores()
        program = band.pick(block, geometry.whitener, self.band).program(
            block.X @ block.weighted(psi)
        )
        tableau = simplex.Tableau(program, geometry, tau, solution.point)
        self.tableau = tableau if tableau.optimise() else None

    def _scores(self) -> Floats:
        """Of the rows outside the band. Only their signs are kept, since taus may be many."""
        psi = self.above + (self.solution.tau - 1)
        psi[self.band] = 0.0
        return psi

    def refit(self, weights: Floats) -> tuple[Floats, bool]:
        """The coefficients under each row of `weights`, and whether all fits converged."""
        coefs, converged = np.empty((len(weights), len(self.block.X))), True
        psi = self._scores() if self.tableau else None
        for w, coef in zip(weights, coefs):
            found = None if psi is None else self._within_band(w, psi)
            if found is None:
                fit = self.solver.refit(self.solution, w=w)
                found = fit.coef
                converged &= not fit.status & (Status.NOT_CONVERGED | Status.SINGULAR)
            coef[:] = found
        return coefs, converged

    def _within_band(self, w: Floats, psi: Floats) -> Floats | None:
        assert self.tableau is not None
        X, y, tau = self.block.X, self.block.y, self.solution.tau
        vertex = simplex.settle(self.tableau.reweighted(w.take(self.band), np.dot(X, w * psi)))
        if vertex is None or len(self.band) == len(y):
            return vertex.coef if vertex else None
        tolerance, spread = simplex.checking_tolerance(vertex), self.solver.geometry.spread
        _, strays = simplex.contradictions(X, y, w, psi, vertex.coef, tau, tolerance, spread)
        return None if len(strays) else vertex.coef
