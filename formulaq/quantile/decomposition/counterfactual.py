"""Chernozhukov, Fernández-Val and Melly's counterfactual distributions, and their bootstrap."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from formulaq._checks import counted, listing
from formulaq._threads import thread_map
from formulaq._types import Floats, Ints
from formulaq.doubts import doubt
from formulaq.errors import CollinearityWarning, DataError, InferenceWarning
from formulaq.formula import DesignSpec
from formulaq.quantile.decomposition.pooling import pooled_quantiles
from formulaq.quantile.solver import Problem, solve
from formulaq.quantile.solver.refit import Refitter, converged_coef
from formulaq.rows import Block, MemoryRows, cholesky_whitener, weighted_gram, whitened_lengths
from formulaq.rows.sparse import dense

GRID = ((np.arange(100) + 0.5) / 100).tolist()
# A refit keeps a few numbers for each row and quantile, so it takes this many at a time.
_TAUS_AT_ONCE = 10
# With full overlap, 1% of the other group lies beyond the 0.99 quantile of a group's leverage.
_MOST_BEYOND = 0.2


class Group:
    def __init__(self, name: str, block: Block, rows: Ints, spec: DesignSpec) -> None:
        self.name, self.rows, self.block = name, rows, block.select(rows)
        if len(rows) <= len(spec.terms):
            raise DataError(
                f"The group {name} has {counted(len(rows), 'row')}, for {len(spec.terms)} terms."
            )
        self.problem = Problem.of(MemoryRows(self.block), intercept=spec.has_intercept)
        self.solutions = solve(self.problem, GRID)
        coefs = np.array(list(map(converged_coef, self.solutions)))
        self.params = self.problem.coordinates.user_coef(coefs)
        # Rows that are alike need be pooled only once.
        X = dense(self.block.X)
        _, firsts, self.kinds = np.unique(np.sin(np.arange(1.0, len(X) + 1)) @ X, True, True)
        if not (X[:, firsts[self.kinds]] == X).all():
            firsts = self.kinds = np.arange(len(rows))
        self.distinct = X[:, firsts]

    def quantiles(self, params: Floats, w: Floats, taus: Floats) -> Floats:
        """Of this group's rows under any group's coefficients. `w` weighs all rows."""
        return pooled_quantiles(self.distinct, np.bincount(self.kinds, w[self.rows]), params, taus)

    def drawn_params(
        self,
        weights: Callable[[int], Floats],
        count: int,
        clusters: Ints | None,
        advance: Callable[[int], object],
    ) -> Floats:
        """Draws x the grid x terms."""

        def draw(refit: Refitter, number: int) -> Floats:
            return refit(weights(number)[self.rows])

        params = np.empty((count, *self.params.shape))
        own = None if clusters is None else clusters[self.rows]
        for start in range(0, len(GRID) if count else 0, _TAUS_AT_ONCE):
            some = slice(start, start + _TAUS_AT_ONCE)
            refit = Refitter(self.problem, self.solutions[some], own, drops_rows=False)
            params[:, some] = thread_map(partial(draw, refit), range(count), len(self.rows) > 5000)
            advance(_TAUS_AT_ONCE)
        return params


def three_quantiles(groups: list[Group], params: list[Floats], w: Floats, taus: Floats) -> Floats:
    """Taus x (the reference's, the other's rows under the reference's model, the other's)."""
    pools = [(groups[0], params[0]), (groups[1], params[0]), (groups[1], params[1])]
    return np.array([group.quantiles(own, w, taus) for group, own in pools]).T


def review_overlap(reference: Group, other: Group, terms: list[str]) -> None:
    """The reference's model is applied to the other's rows, so it must know rows like them."""
    coordinates, X = reference.problem.coordinates, other.distinct
    relations = coordinates.dependencies.T
    broken = (np.abs(relations @ X) > 1e-7 * np.abs(relations) @ np.abs(X)).any(axis=1)
    dropped = np.array(terms)[~coordinates.kept]
    if broken.any():
        raise DataError(
            f"The groups do not overlap in {listing(dropped[broken])}: the rows of "
            f"{reference.name} cannot tell its effect, and those of {other.name} need it. Leave "
            "out the term or those rows, or choose the other reference=."
        )
    if len(dropped):
        doubt(
            f"Dropped, being zero or determined by earlier terms: {listing(dropped, 12)}.",
            CollinearityWarning,
        )
    own, theirs = (
        replace(group.block, X=coordinates.columns(group.block.X)) for group in (reference, other)
    )
    whitener = cholesky_whitener(weighted_gram(own.X, own.weights), np.inf)
    if whitener is not None:
        inside, outside = (whitened_lengths(block.X, whitener.T) for block in (own, theirs))
        beyond = outside > np.quantile(inside, 0.99, method="higher") * (1 + 1e-6)
        if (share := np.average(beyond, weights=theirs.w)) > _MOST_BEYOND:
            doubt(
                f"The groups barely overlap: {share:.0%} of the rows of {other.name} lie beyond "
                f"nearly all of {reference.name} in their terms, so the split rests on "
                "extrapolation.",
                InferenceWarning,
            )
