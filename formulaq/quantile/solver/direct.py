"""Solves all rows of a block at once: by pivots, by the interior point method, or by both."""

from dataclasses import replace

import numpy as np

from formulaq._types import Floats
from formulaq.quantile.solver import band
from formulaq.quantile.solver.interior_point import DenseModel, Outcome, interior_point
from formulaq.quantile.solver.records import Controls, Geometry, Solution
from formulaq.quantile.solver.simplex import Program, Vertex, solve_program
from formulaq.quantile.status import Status
from formulaq.rows.block import Block

# From this many columns on, the interior point method is the quicker way in from a cold start.
WIDE = 60


def check_loss(block: Block, coef: Floats, tau: float) -> float:
    r = block.y - coef @ block.X
    return float(block.weighted(r) @ (tau - (r < 0)))


def whole_program(block: Block) -> Program:
    return Program(
        block.X, block.y, band.weights_of(block), band.noise_of(block), np.zeros(len(block.X))
    )


def solve_directly(
    block: Block, geometry: Geometry, controls: Controls, tau: float, start: Floats | None
) -> Solution:
    if not controls.interior_only:
        k = len(block.X)
        if start is None:
            start = rough_optimum(block, geometry, controls, tau) if k >= WIDE else np.zeros(k)
        if vertex := solve_program(whole_program(block), geometry, tau, start):
            return _solution(vertex, controls, tau, 0)
        start = None
    coef, n_iter, _, status = _interior(block, geometry, controls, tau, start)
    finishes = not controls.interior_only and status != Status.SINGULAR
    if finishes and (vertex := solve_program(whole_program(block), geometry, tau, coef)):
        return _solution(vertex, controls, tau, n_iter)
    return Solution(tau, coef, check_loss(block, coef, tau), n_iter, status, coef)


def rough_optimum(block: Block, geometry: Geometry, controls: Controls, tau: float) -> Floats:
    loose = replace(controls, options=replace(controls.options, tol=3e-3))
    return np.nan_to_num(_interior(block, geometry, loose, tau, None).coef)


def _solution(vertex: Vertex, controls: Controls, tau: float, n_iter: int) -> Solution:
    n_iter += vertex.pivots
    if controls.report:
        controls.report(tau, "simplex", n_iter, 0.0, vertex.coef)
    status = Status.OK if vertex.unique else Status.NOT_UNIQUE
    return Solution(tau, vertex.coef, vertex.objective, n_iter, status, vertex.point)


def _interior(
    block: Block, geometry: Geometry, controls: Controls, tau: float, start: Floats | None
) -> Outcome:
    block = block.without_zero_weights()
    T, listener = geometry.whitener, controls.report

    def report(iteration: int, gap: float, b: Floats) -> None:
        if listener:
            listener(tau, "interior-point", iteration, gap, T @ b)

    start = None if start is None else np.linalg.solve(T, start)
    model = DenseModel(T.T @ block.X)
    outcome = interior_point(
        model, block.y, block.weights, tau, geometry.spread, controls.options, start, report
    )
    return outcome._replace(coef=T @ outcome.coef)
