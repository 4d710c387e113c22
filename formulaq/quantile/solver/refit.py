"""Refits a problem's solutions under many weight vectors, as a bootstrap does."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from formulaq._types import Floats, Ints
from formulaq.doubts import Status, doubt
from formulaq.errors import ConvergenceWarning, DataError
from formulaq.quantile.solver import band, fast_path, simplex
from formulaq.quantile.solver.coordinates import column_lengths
from formulaq.quantile.solver.problem import Problem, Solution
from formulaq.quantile.solver.solver import solve, solve_again
from formulaq.rows import weighted_gram, whole
from formulaq.rows.products import times_vector
from formulaq.rows.sparse import is_sparse

# The shared band reaches this many standard deviations of a draw's plane to either side.
_DEVIATIONS = 4.5
_DUALS_KEPT = 2**17


def converged_coef(solution: Solution) -> Floats:
    if solution.status & (Status.NOT_CONVERGED | Status.SINGULAR):
        text = "Some bootstrap draws did not converge. Raise max_iter."
        doubt(text, ConvergenceWarning, Status.INTERVAL_NOT_CONVERGED, solution.tau)
    return solution.coef


class Refitter:
    """Takes weights to the user's coefficients, quantiles x columns, NaN where unidentified.

    `clusters` number the rows whose weights vary together, and with `drops_rows` some may be 0.
    """

    def __init__(
        self, problem: Problem, solutions: list[Solution], clusters: Ints | None, drops_rows: bool
    ) -> None:
        self.problem, self.solutions, self.block = problem, solutions, whole(problem.rows)
        fast_path.prepare(problem, [solution.tau for solution in solutions])
        self.fragile = drops_rows and self._can_lose_rank(clusters)
        shares = not (
            problem.coordinates.origins or problem.interior_only or is_sparse(self.block.X)
        )
        self.bands = [_SharedBand(problem, s, clusters) if shares else None for s in solutions]

    def __call__(self, w: Floats) -> Floats:
        if self.fragile and (reduced := self._if_rank_is_lost(w)) is not None:
            return reduced
        coefs = []
        for solution, shared in zip(self.solutions, self.bands):
            coef = shared.optimum(w) if shared else None
            if coef is None:
                coef = converged_coef(solve_again(self.problem.redrawn(w=w), solution))
            coefs.append(coef)
        return self.problem.coordinates.user_coef(np.array(coefs))

    def _can_lose_rank(self, clusters: Ints | None) -> bool:
        """False if every direction rests on so many rows or clusters that no draw misses all."""
        block, T = self.block, self.problem.scales.whitener
        if block.groups is not None:
            return True
        leverage = block.weighted(band.root_leverage_of(block, T)) ** 2
        if clusters is not None:
            leverage = np.bincount(clusters, leverage)[clusters]
        gram = weighted_gram(block.X, (leverage < 0.01) * block.weights**2)
        return bool(np.linalg.eigvalsh(T.T @ gram @ T)[0] < 0.25)

    @cached_property
    def _lengths(self) -> Floats:
        return column_lengths(self.block)

    def _if_rank_is_lost(self, w: Floats) -> Floats | None:
        problem, coordinates = self.problem, self.problem.coordinates
        params = np.full((len(self.solutions), len(coordinates.kept)), np.nan)
        if not w.any():
            return params
        try:
            reduced = Problem.of(
                problem.redrawn(w=w).rows,
                linear_term=problem.linear_term,
                options=replace(problem.options, rank_tol=1e-9),
                interior_only=problem.interior_only,
                column_sizes=self._lengths,
            )
        except DataError:
            return params
        if reduced.coordinates.kept.all():
            return None
        coefs = list(map(converged_coef, solve(reduced, [s.tau for s in self.solutions])))
        params = coordinates.user_coef(reduced.coordinates.user_coef(np.array(coefs)))
        # A term is unidentified if it moves along a direction that the draw has lost.
        T, lost = problem.scales.whitener, reduced.coordinates.dependencies
        sizes = np.linalg.norm(np.linalg.solve(T, lost), axis=0)
        scales = np.linalg.norm(coordinates.to_user @ T, axis=1)
        moves = np.abs(coordinates.to_user @ lost) > 1e-7 * np.outer(scales, sizes)
        params[:, moves.any(axis=1)] = np.nan
        return params


class _SharedBand:
    """All draws lie near the same plane, so they share one band and start from its vertex."""

    def __init__(self, problem: Problem, solution: Solution, clusters: Ints | None) -> None:
        self.problem, self.tau, self.block = problem, solution.tau, whole(problem.rows)
        block, scales, tau, start = self.block, problem.scales, self.tau, solution.warm_start
        k, n = block.X.shape
        inflation = 1.0 if clusters is None else self._inflation(solution, clusters)
        size = int(2 * _DEVIATIONS * math.sqrt(inflation * n * k * tau * (1 - tau))) + 12 * k
        r = block.y + scales.jitter * band.noise_of(block) - start @ block.X
        nearness = np.abs(r) / np.maximum(band.root_leverage_of(block, scales.whitener), 1e-300)
        nearest = np.argpartition(nearness, size)[:size] if 2 * size < n else np.arange(n)
        self.inside, self.above = np.sort(nearest), r >= 0
        self.duals: Floats | None = None
        linear_term = problem.linear_term + block.X @ block.weighted(self._outside_duals())
        program = band.pick(block, scales.whitener, self.inside).program(linear_term)
        self.tableau = simplex.Tableau(program, scales, tau, start)
        self.bounded = self.tableau.optimise()

    def _inflation(self, solution: Solution, clusters: Ints) -> float:
        """The variance of the clusters' scores over that of the rows'."""
        below = solution.residuals(self.block) < 0
        whitened = self.problem.scales.whitener.T @ self.block.X
        scores = whitened * self.block.weighted(self.tau - below)
        between = sum(np.sum(np.bincount(clusters, row) ** 2) for row in scores)
        return max(float(between / np.sum(scores**2)), 1.0)

    def _outside_duals(self) -> Floats:
        """For unit weights. Of many rows only the signs are kept, since taus may be many."""
        if self.duals is not None:
            return self.duals
        duals = self.above + (self.tau - 1)
        duals[self.inside] = 0.0
        self.duals = duals if len(duals) <= _DUALS_KEPT else None
        return duals

    def optimum(self, w: Floats) -> Floats | None:
        """None if the draw strays beyond the band."""
        if not self.bounded:
            return None
        X, y, duals = self.block.X, self.block.y, self._outside_duals()
        linear_term = self.problem.linear_term + times_vector(X, w * duals)
        vertex = simplex.settle(self.tableau.reweighted(w.take(self.inside), linear_term))
        if vertex is None or len(self.inside) == len(y):
            return vertex.coef if vertex else None
        tolerance, scales = vertex.outside_tolerance, self.problem.scales
        _, strays = simplex.wrong_sides(X, y, w, duals, vertex.coef, self.tau, tolerance, scales)
        return None if len(strays) else vertex.coef
