"""Solves the data together with added rows, which is how penalties and constraints are met.

An added row has a quantile of its own. At 1/2 it costs the size of its residual, and at 1 only a
shortfall. Its difference from the data's quantile is a linear term.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from formulaq._types import Bools, Floats
from formulaq.doubts import Status
from formulaq.quantile.options import SolverOptions
from formulaq.quantile.solver.problem import Problem
from formulaq.quantile.solver.solver import solve
from formulaq.rows import Block, MemoryRows, joined
from formulaq.rows.sparse import as_csr, is_sparse


class AddedRows(NamedTuple):
    """Each costs rho(y - x'b) at its `tau`, so its weight is in the size of x and y."""

    X: Floats
    y: Floats
    tau: float


class Optimum(NamedTuple):
    """In the columns that were given."""

    coef: Floats
    effects: Floats | None
    duals: Floats | None  # of the data's rows; None if the solver failed
    kept: Bools
    n_iter: int
    status: Status


def solve_with_rows(
    block: Block,
    added: AddedRows,
    tau: float,
    options: SolverOptions,
    start: Floats | None = None,
    from_vertex: bool = False,
) -> Optimum:
    """`block` has no zero weights."""
    n, count, unit = len(block), len(added.y), float(block.weights.mean())
    X, y, w, groups = added.X / unit, added.y / unit, np.full(count, unit), block.groups
    if groups is not None:
        # The added rows form a group, whose effect a heavy row of zeros holds at zero.
        X, y = np.c_[X, np.zeros(len(X))], np.append(y, 0.0)
        w = np.append(w, 2 * unit * (count + 1) / min(tau, 1 - tau))
        own = np.append(0, groups[1:, 0] + 1)
        groups = np.c_[groups + 1, own[:, None].repeat(count + 1, axis=1)]
    X = joined([block.X, as_csr(X.T).T if is_sparse(block.X) else X])
    weights = None if block.w is None and groups is None else np.append(block.weights, w)
    rows = MemoryRows(Block(X, np.append(block.y, y), weights, groups=groups))
    problem = Problem.of(rows, linear_term=(added.tau - tau) * added.X.sum(axis=1), options=options)
    (found,) = solve(replace(problem, keeps_duals=True, from_vertex=from_vertex), [tau], start)
    effects = None if groups is None else found.user_effects()[1:]
    duals = None if found.duals is None else found.duals[:n]
    return Optimum(
        found.params, effects, duals, problem.coordinates.kept, found.n_iter, found.status
    )
