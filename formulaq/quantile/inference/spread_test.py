"""Machado and Santos Silva's test that the spread of the errors is constant."""

from collections.abc import Sequence

import numpy as np

from formulaq._checks import listing
from formulaq._distributions import f_pvalue
from formulaq._types import Floats
from formulaq.errors import UnavailableError
from formulaq.quantile.inference.wald import WaldTest
from formulaq.quantile.solver import Solution
from formulaq.rows import Block, Task, effects, rank, scan


def constant_spread(solutions: Sequence[Solution], n: int) -> Task[tuple[WaldTest, float]]:
    """The F test of the weighted check losses on the weights, the fitted values and their
    squares; and the p-value of the weights alone. Several quantiles pool their losses."""
    taus = listing(f"{solution.tau:g}" for solution in solutions)
    solutions = [solution for solution in solutions if solution.objective > 0]
    if not solutions:
        raise UnavailableError("The spread cannot be tested: the fit leaves no residuals.")
    R = yield from scan(_triangle, solutions, merge=rank.merge_triangles)
    kept = rank.reduce_rank(R[:, :-1], np.linalg.norm(R[:, :-1], axis=0), 1e-10).kept
    df_num, df_denom = int(kept.sum()) - 1, n - int(kept.sum())
    if df_num < 1 or df_denom < 1:
        raise UnavailableError(
            "The spread cannot be tested: that needs five rows, and fitted values or weights that "
            "vary."
        )
    # What each regressor in turn explains of the losses, and last what they all leave.
    _, *explained, rest = rank.triangle(R[:, np.append(kept, True)].T)[:, -1] ** 2
    variance = max(rest / df_denom, 1e-300)
    statistic = float(sum(explained) / df_num / variance)
    pvalue, hypothesis = (
        f_pvalue(statistic, df_num, df_denom),
        f"the spread is constant at tau {taus}",
    )
    of_weights = f_pvalue(explained[0] / variance, 1, df_denom) if kept[1] else 1.0
    return WaldTest(hypothesis, statistic, pvalue, df_num, df_denom, "iid"), of_weights


def _triangle(block: Block, solutions: list[Solution]) -> Floats:
    block = block.without_zero_weights()
    losses = np.zeros(len(block))
    for solution in solutions:
        r = solution.residuals(block)
        losses += block.weighted(r) * (solution.tau - (r < 0)) / solution.objective
    middle = min(solutions, key=lambda solution: abs(solution.tau - 0.5))
    fitted, origins = middle.fitted(block), middle.coordinates.origins
    if origins:
        assert block.groups is not None
        levels = effects.summed(origins.y, block.groups)
        fitted += levels - np.median(levels)
    columns = np.array([np.ones(len(block)), block.weights, fitted, fitted**2, losses])
    return rank.triangle(columns) if len(block) else np.zeros((1, 5))
