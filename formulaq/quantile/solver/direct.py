"""Solves all rows of a block at once: by pivots, by the interior point method, or by both."""

import numpy as np

from formulaq._types import Floats
from formulaq.doubts import Status
from formulaq.quantile.solver import band
from formulaq.quantile.solver.interior_point import Iterate, WhitenedColumns, interior_point
from formulaq.quantile.solver.problem import Problem, Solution
from formulaq.quantile.solver.simplex import LinearProgram, Vertex, solve_program
from formulaq.rows import Block

# From this many columns on, the interior point method is the quicker way in from a cold start.
WIDE = 60


def check_loss(block: Block, coef: Floats, tau: float) -> float:
    r = block.y - coef @ block.X
    return float(block.weighted(r) @ (tau - (r < 0)))


def whole_program(block: Block, linear_term: Floats) -> LinearProgram:
    w, noise = band.weights_of(block), band.noise_of(block)
    return LinearProgram(block.X, block.y, w, noise, linear_term)


def solve_directly(block: Block, problem: Problem, tau: float, start: Floats | None) -> Solution:
    k, program = len(block.X), whole_program(block, problem.linear_term)
    if not problem.interior_only:
        if start is None:
            start = rough_optimum(block, problem, tau) if k >= WIDE else np.zeros(k)
        if vertex := solve_program(program, problem.scales, tau, start):
            return _solution(vertex, problem, tau, 0)
        if problem.linear_term.any():
            return problem.solution(tau, np.full(k, np.nan), np.nan, 0, Status.SINGULAR)
        start = None
    coef, n_iter, status = _interior(block, problem, tau, problem.options.tol, start)
    finishes = not problem.interior_only and status != Status.SINGULAR
    if finishes and (vertex := solve_program(program, problem.scales, tau, coef)):
        return _solution(vertex, problem, tau, n_iter)
    return problem.solution(tau, coef, check_loss(block, coef, tau), n_iter, status)


def rough_optimum(block: Block, problem: Problem, tau: float) -> Floats:
    rough = _interior(block, problem, tau, 3e-3, None)
    failed = rough.status and problem.linear_term.any()  # it may have run off to infinity
    return np.zeros(len(block.X)) if failed else np.nan_to_num(rough.coef)


def _solution(vertex: Vertex, problem: Problem, tau: float, n_iter: int) -> Solution:
    n_iter += vertex.pivots
    if problem.monitor:
        problem.monitor(tau, "simplex", n_iter, 0.0, vertex.coef)
    found = (vertex.coef, vertex.objective, n_iter, vertex.status)
    return problem.solution(tau, *found, perturbed=vertex.perturbed)


def _interior(
    block: Block, problem: Problem, tau: float, tol: float, start: Floats | None
) -> Iterate:
    columns = WhitenedColumns(block, problem)
    start = None if start is None else np.linalg.solve(columns.T, start)
    last = interior_point(columns, problem, tau, tol, start)
    return last._replace(coef=columns.coef(last.coef))
