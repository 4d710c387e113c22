"""How much each row and each cluster counts in an estimate, judged by the design alone.

The measure is least squares under the weights w, which a constant spread would make H.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from formulaq._types import Floats, Ints
from formulaq.quantile.solver import Problem, band, fast_path
from formulaq.rows import (
    Block,
    MemoryRows,
    Rows,
    cholesky_whitener,
    effects,
    joined,
    scan,
    weighted_gram,
    whitened_lengths,
    whole,
)
from formulaq.rows.sparse import csr, dense, is_sparse

_NUMBERS_AT_ONCE = 2**19


def by_cluster(labels: Ints | None, values: Floats) -> tuple[Ints, Floats]:
    """The distinct labels, and the sums of the columns of `values` under each."""
    assert labels is not None
    distinct, positions = np.unique(labels, return_inverse=True)
    if is_sparse(values):
        members = csr(np.ones(len(labels)), positions, np.arange(len(labels) + 1), len(distinct))
        return distinct, dense(values @ members)
    return distinct, np.array([np.bincount(positions, row) for row in values])


def cluster_sums(block: Block, values: Floats) -> Floats:
    """Of rows in memory, whose clusters are numbered from 0."""
    assert block.cluster is not None
    present = np.bincount(block.cluster) > 0
    return np.array([np.bincount(block.cluster, row)[present] for row in values])


def in_pieces(function: Callable[[Floats], Floats], loadings: Floats, n: int) -> Floats:
    """`function` of a few combinations at a time, where it makes a value for each of n rows."""
    size = max(_NUMBERS_AT_ONCE // max(n, 1), 8)
    return np.concatenate(
        [function(loadings[at : at + size]) for at in range(0, len(loadings), size)]
    )


def merge_clusters(parts: list[tuple[Ints, Floats]]) -> tuple[Ints, Floats]:
    return parts[0] if len(parts) == 1 else by_cluster(*map(joined, zip(*parts)))


def whole_groups(problem: Problem) -> Rows:
    """The problem's rows, in one block if groups must be seen whole."""
    if problem.coordinates.origins:
        return MemoryRows(whole(problem.rows), split=False)
    return problem.rows


def sample_of(problem: Problem, taus: list[float]) -> tuple[Block, Floats]:
    """Rows for a quick look: the solver's subsample, or all. Each stands for a count of rows,
    which its weight includes."""
    fast_path.prepare(problem, taus)
    if problem.subsample is not None:
        return problem.subsample.weighted().block(), problem.subsample.count
    block = problem.rows.run(fast_path.all_rows(problem))
    return block, np.ones(len(block))


@dataclass(frozen=True)
class LeastSquares:
    whitener: Floats  # T, with T'(X'WX)T = I

    @classmethod
    def of(cls, rows: Rows, problem: Problem, weighted: bool) -> "LeastSquares":
        """`rows` are the problem's, or stand for them."""
        whitener = None
        if weighted or problem.coordinates.origins:
            whitener = cholesky_whitener(rows.run(scan(_gram)), math.inf)
        return cls(problem.scales.whitener if whitener is None else whitener)

    def solve(self, values: Floats) -> Floats:
        """Times (X'WX)⁻¹, along the last axis."""
        return values @ self.whitener @ self.whitener.T

    def leverage(self, block: Block) -> Floats:
        if "leverage" not in block.derived:
            if block.w is None and block.groups is None:
                squares = band.root_leverage_of(block, self.whitener) ** 2
            else:
                squares = whitened_lengths(columns(block), self.whitener.T) ** 2
            if block.groups is not None:
                squares += effects.inverse_masses(block.groups, block.weights)
            block.derived["leverage"] = block.weighted(squares)
        return block.derived["leverage"]

    def influence(self, block: Block, working_loadings: Floats) -> Floats:
        """Combinations x rows: how far each row's response moves each combination."""
        return block.weighted(self.solve(working_loadings) @ columns(block))


def columns(block: Block) -> Floats:
    """Centred under w, which each block does once."""
    if "centred" not in block.derived:
        is_grouped = block.groups is not None
        block.derived["centred"] = (
            effects.own_sweep(block).regress(block.X)[1] if is_grouped else block.X
        )
    return block.derived["centred"]


def _gram(block: Block) -> Floats:
    return weighted_gram(columns(block), block.weights)
