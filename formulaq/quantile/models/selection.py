"""Intervals for a lasso's exempt terms, by Belloni, Chernozhukov and Kato's double selection."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from formulaq._checks import counted, listing
from formulaq._distributions import NORMAL
from formulaq._types import Bools, Ints
from formulaq.doubts import doubt, gathered
from formulaq.errors import CollinearityWarning, DataError
from formulaq.quantile.inference.leverage import cluster_sums
from formulaq.quantile.model import Model
from formulaq.quantile.models.linear import LinearModel, review_solutions
from formulaq.quantile.solver import Problem, descent_kernel, solve
from formulaq.rows import Block, MemoryRows, effects, whole
from formulaq.rows.least_squares import residuals
from formulaq.rows.sparse import dense


@dataclass(kw_only=True)
class SelectionModel(LinearModel):
    """A plain fit on the chosen columns, which shows the exempt ones alone."""

    estimator, family = "selection", "linear"
    title = "Quantile regression after double selection"
    shown: Ints  # columns
    controls: list[str]

    @property
    def terms(self) -> Ints:
        return self.shown

    @property
    def term_names(self) -> list[str]:
        return np.array(self.columns)[self.shown].tolist()

    def constant_terms(self) -> list[int]:
        return []

    def facts(self, positions: Sequence[int]) -> dict[str, str]:
        names = f": {listing(self.controls, 12)}" if self.controls else ""
        return super().facts(positions) | {"Controls": f"{len(self.controls)} selected{names}"}


def after_selection(lasso: Model, penalised: Bools, exempt: Ints) -> tuple[Model, Problem]:
    """Controls are those that predict the response at any of the lasso's quantiles, or any
    exempt term. Leaving out one of the second kind is what biases a plain refit."""
    block, spec = whole(lasso.rows("post_selection()")), lasso.design.spec
    chosen = penalised & lasso.params.any(axis=0)
    for column in exempt:
        chosen |= _predictors(block.without_zero_weights(), column, penalised)
    columns = np.flatnonzero(chosen | ~penalised)
    if 2 * len(columns) > lasso.nobs:
        raise DataError(
            f"The selections keep {counted(len(columns), 'term')} for {lasso.nobs:,} rows, too "
            "many for intervals. Use Lasso('pivotal'), or a greater strength."
        )
    # An exempt term goes last, so that it is the one dropped if the controls determine it.
    columns = np.append(np.setdiff1d(columns, exempt), exempt)
    with gathered() as doubts:
        rows = MemoryRows(replace(block, X=dense(block.X[columns]), derived={}))
        problem = Problem.of(rows, intercept=spec.has_intercept, options=lasso.options)
        problem.coordinates = problem.coordinates.among(columns, block.X.shape[0])
        solutions, names = solve(problem, lasso.taus), np.array(lasso.columns)
        if len(dropped := names[exempt][~problem.coordinates.kept[exempt]]):
            doubt(
                f"Dropped, being determined by the controls: {listing(dropped)}.",
                CollinearityWarning,
            )
        review_solutions(solutions, lasso.nobs, bool(spec.effects))
    model = SelectionModel(
        design=lasso.design,
        solutions=solutions,
        doubts=doubts,
        scales=problem.scales,
        shown=exempt,
        controls=names[chosen].tolist(),
        **lasso.settings._asdict(),
    )
    return model, problem


def _predictors(block: Block, target: int, penalised: Bools) -> Bools:
    """The least squares lasso of one column on the penalised ones, after the other free ones.
    Its penalties are Belloni, Chen, Chernozhukov and Hansen's, from the last refit's residuals."""
    X = effects.centred(replace(block, X=dense(block.X)), block.weights) * np.sqrt(block.weights)
    others = ~penalised
    others[target] = False
    ones = np.ones(len(block))
    d, X = residuals(X[target], X[others], ones), residuals(X[penalised], X[others], ones)
    squares, (p, n) = np.einsum("ji,ji->j", X, X), X.shape
    squares[squares < 1e-20 * (dense(block.X[penalised]) ** 2 @ block.weights)] = 0.0
    level, coef, r = 1.1 * NORMAL.inv_cdf(1 - 0.05 / (2 * p)), np.zeros(p), d.copy()
    # The first residuals are those left by the few columns that are most like the target.
    likeness = np.abs(X @ d) / np.sqrt(np.where(squares > 0, squares, math.inf))
    left = residuals(d, X[np.argsort(-likeness)[: min(5, n // 10)]], ones)
    for _ in range(3):
        scores = X * left if block.cluster is None else cluster_sums(block, X * left)
        penalties = level * np.linalg.norm(scores, axis=1)
        for _ in range(1000):
            if descent_kernel.descend(X, squares, penalties, coef, r) <= 1e-14 * (d @ d):
                break
        left = residuals(d, X[coef != 0], ones)
    chosen = penalised.copy()
    chosen[penalised] = coef != 0
    return chosen
