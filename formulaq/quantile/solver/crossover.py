"""From a point near the optimum of a wide or sparse program to its vertex.

A pivot reads every row of its program, and a wide one needs hundreds. So the interior point
method goes first, and the pivots see only the rows whose side it has left in doubt.
"""

import math
from dataclasses import replace

import numpy as np

from formulaq._types import Floats, Ints
from formulaq.quantile.solver import simplex
from formulaq.quantile.solver.columns import Columns, SparseTerms, WhitenedColumns
from formulaq.quantile.solver.interior_point import Iterate, interior_point
from formulaq.quantile.solver.problem import Problem
from formulaq.quantile.solver.simplex import LinearProgram, Vertex
from formulaq.rows import Block, cholesky_whitener, weighted_gram, whitened_lengths
from formulaq.rows.block import columns_at
from formulaq.rows.sparse import is_sparse

# The gap, in typical residuals for each column, at which the pivots take over.
_GAP = 1e-2
_IN_DOUBT = 0.01
_NUMBERS_ELIMINATED = 2**23


def interior(
    program: LinearProgram,
    problem: Problem,
    tau: float,
    start: Floats | None,
    rough_tol: float | None = None,
) -> Iterate:
    """To the problem's own tolerance, or as a start to `rough_tol`."""
    block = Block(program.X, program.y, program.w).without_zero_weights()
    T = problem.scales.whitener
    if is_sparse(block.X):
        columns: Columns = SparseTerms(block, program.linear_term)
    else:
        columns = WhitenedColumns(block, program.linear_term, T, rough_tol is not None)
        start = None if start is None else np.linalg.solve(T, start)
    last = interior_point(columns, problem, tau, rough_tol or problem.options.tol, start)
    return last._replace(coef=columns.coef(last.coef))


def solve_wide(
    program: LinearProgram, problem: Problem, tau: float, start: Floats | None
) -> Vertex | None:
    """None if the program seems to be unbounded."""
    k, n = program.X.shape[0], problem.rows.n
    options = replace(problem.options, max_iter=50, sigma=0.99995)
    quiet = replace(problem, options=options, monitor=None)
    last = interior(program, quiet, tau, start, _GAP * k * k / n / len(program.y))
    if last.duals is None:
        return None
    positive, doubt = np.flatnonzero(program.w), np.zeros(len(program.y))
    shares = last.duals / program.w[positive]
    doubt[positive] = np.minimum(tau - shares, shares + 1 - tau).clip(min=1e-14)
    vertex = _pivot_on_few(program, problem, tau, last.coef, doubt)
    return vertex and vertex._replace(pivots=vertex.pivots + last.n_iter)


def solve_nearby(
    program: LinearProgram, problem: Problem, tau: float, start: Floats
) -> Vertex | None:
    """From the optimum of nearly the same program."""
    tie_width = 30 * problem.scales.jitter
    doubt = 2 * _IN_DOUBT * tie_width / (np.abs(program.y - start @ program.X) + tie_width)
    return _pivot_on_few(program, problem, tau, start, doubt * (program.w > 0))


def _pivot_on_few(
    program: LinearProgram, problem: Problem, tau: float, start: Floats, doubt: Floats
) -> Vertex | None:
    """`doubt` is how far each row's dual is from a bound. All but the most doubtful rows enter as
    a linear term, and join them if they turn out to be on the other side."""
    X, y, w, scales = program.X, program.y, program.w, problem.scales
    side = np.copysign(1.0, y + scales.jitter * program.noise - start @ X)
    size, pivots = 3 * X.shape[0] + 2 * int(np.count_nonzero(doubt > _IN_DOUBT)), 0
    doubt = _as_leverage(X, doubt) if is_sparse(X) else doubt
    near = _largest(doubt, size)
    while True:
        duals = w * (tau - (side < 0))
        duals[near] = 0.0
        linear_term = program.linear_term + X @ duals
        few = LinearProgram(columns_at(X, near), y[near], w[near], program.noise[near], linear_term)
        tableau = simplex.Tableau(few, scales, tau, start)
        if X.shape[0] * len(near) < _NUMBERS_ELIMINATED:
            tableau.take_basis(doubt[near])
        if vertex := simplex.settle(tableau):
            pivots, tolerance = pivots + vertex.pivots, vertex.outside_tolerance
            loss, wrong = simplex.wrong_sides(X, y, w, duals, vertex.coef, tau, tolerance, scales)
            if not len(wrong):
                side[near], basis = vertex.side, near[vertex.basis]
                return vertex._replace(basis=basis, side=side, objective=loss, pivots=pivots)
            if len(wrong) < size:
                near, start = np.union1d(near, wrong), vertex.perturbed
                continue
        if len(near) == len(y):
            return None
        size *= 3
        near = np.union1d(near, _largest(doubt, size))


def _as_leverage(X: Floats, doubt: Floats) -> Floats:
    """A level whose rows all lie far from the plane still needs the nearest of them."""
    whitener = cholesky_whitener(weighted_gram(X, doubt), math.inf)
    return doubt if whitener is None else doubt * whitened_lengths(X, whitener.T) ** 2


def _largest(values: Floats, count: int) -> Ints:
    if count >= len(values):
        return np.arange(len(values))
    return np.flatnonzero(values >= np.partition(values, -count)[-count])
