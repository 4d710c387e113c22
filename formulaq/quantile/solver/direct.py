"""Solves all rows of a block at once: by pivots, by the interior point method, or by both."""

import numpy as np

from formulaq._types import Floats
from formulaq.doubts import Status
from formulaq.quantile.solver import band
from formulaq.quantile.solver.crossover import interior, solve_nearby, solve_wide
from formulaq.quantile.solver.problem import Problem, Solution, loss_of
from formulaq.quantile.solver.simplex import LinearProgram, Tableau, Vertex, solve_program
from formulaq.rows import Block
from formulaq.rows.sparse import is_sparse


def is_wide(X: Floats, has_start: bool = False) -> bool:
    """Whether the interior point method is a quicker way in than pivots."""
    return X.shape[0] >= (120 if has_start else 60) or is_sparse(X)


def check_loss(block: Block, coef: Floats, tau: float) -> float:
    return loss_of(block, block.y - coef @ block.X, tau)


def whole_program(block: Block, linear_term: Floats) -> LinearProgram:
    w, noise = band.weights_of(block), band.noise_of(block)
    return LinearProgram(block.X, block.y, w, noise, linear_term)


def solve_directly(block: Block, problem: Problem, tau: float, start: Floats | None) -> Solution:
    k, program = block.X.shape[0], whole_program(block, problem.linear_term)
    if not problem.interior_only:
        vertex = None
        if problem.from_vertex and start is not None and is_wide(block.X):
            vertex = solve_nearby(program, problem, tau, start)
        elif is_wide(block.X, start is not None):
            vertex = solve_wide(program, problem, tau, start)
        start = np.zeros(k) if start is None else start
        if vertex := vertex or solve_program(program, problem.scales, tau, start):
            return _solution(vertex, program, problem, tau, 0)
        if problem.linear_term.any():
            return problem.solution(tau, np.full(k, np.nan), np.nan, 0, Status.SINGULAR)
        start = None
    coef, n_iter, status, duals = interior(program, problem, tau, start)
    finishes = not problem.interior_only and status != Status.SINGULAR
    if finishes and (vertex := solve_program(program, problem.scales, tau, coef)):
        return _solution(vertex, program, problem, tau, n_iter)
    duals = duals if problem.keeps_duals else None
    return problem.solution(tau, coef, check_loss(block, coef, tau), n_iter, status, duals=duals)


def solve_in_turn(block: Block, problem: Problem, taus: list[float]) -> list[Solution]:
    """Few rows and columns: each quantile goes on from the last one's vertex."""
    program, solutions = whole_program(block, problem.linear_term), []
    tableau = Tableau(program, problem.scales, taus[0], np.zeros(len(block.X)))
    for tau in taus:
        tableau.move_to(tau)
        if (vertex := tableau.solve_plainly()) is None:
            break
        solutions.append(_solution(vertex, program, problem, tau, 0))
    return solutions


def rough_optimum(block: Block, problem: Problem, tau: float) -> Floats:
    # The rows are a sample, whose own optimum is no nearer than this.
    tol = 0.5 * block.X.shape[0] / len(block)
    rough = interior(whole_program(block, problem.linear_term), problem, tau, None, tol)
    failed = rough.status and problem.linear_term.any()  # it may have run off to infinity
    return np.zeros(block.X.shape[0]) if failed else np.nan_to_num(rough.coef)


def _solution(
    vertex: Vertex, program: LinearProgram, problem: Problem, tau: float, n_iter: int
) -> Solution:
    n_iter += vertex.pivots
    if problem.monitor:
        problem.monitor(tau, "simplex", n_iter, 0.0, vertex.coef)
    found = (vertex.coef, vertex.objective, n_iter, vertex.status)
    duals = vertex.duals(program, tau) if problem.keeps_duals else None
    return problem.solution(tau, *found, perturbed=vertex.perturbed, duals=duals)
