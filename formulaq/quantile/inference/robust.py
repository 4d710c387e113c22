"""cov_type="robust": the sandwich that assumes least. docs/methods.md has its steps."""

from collections.abc import Sequence

import numpy as np

from formulaq._types import Floats, Ints
from formulaq.doubts import doubt
from formulaq.quantile.inference import leverage, support
from formulaq.quantile.inference.base import no_errors
from formulaq.quantile.inference.leverage import LeastSquares
from formulaq.quantile.inference.local_density import LocalDensity, local_density, reliance
from formulaq.quantile.inference.sandwich import (
    Layers,
    RowWeights,
    Sandwich,
    SandwichMethod,
    bridge,
    invert,
)
from formulaq.quantile.model import Model
from formulaq.quantile.solver import Problem, Solution
from formulaq.rows import Block, Task, effects, scan, together, weighted_gram, whole
from formulaq.rows.block import columns_at


class Robust(SandwichMethod):
    cov_type = "robust"
    takes_cluster = True
    least_rows_beyond, least_clusters = 3.5, 4

    def assumption(self, n_clusters: int | None) -> str:
        if n_clusters:
            return f"robust, {self.clustered_by(n_clusters)}"
        return "robust (assume independent rows; the spread and the weights may vary)"

    def layers(self, model: Model, problem: Problem) -> list[Layers | None]:
        rows, terms = leverage.whole_groups(problem), model.working_terms()
        least_squares = LeastSquares.of(rows, problem, model.design.weighted)
        clusters = np.inf if self.cluster is None else support.effective_clusters(model, problem)

        def at(solution: Solution) -> Task[Layers | None]:
            density = yield from local_density(solution, least_squares)
            if density is None:
                no_errors("No standard errors: the response is fitted exactly.", solution.tau)
                return None
            _review_heap(density, problem)
            if self.cluster is None:
                hessian, meat = yield from _independent(density, problem)
            else:
                hessian, meat = yield from _clustered(density)
            bread, blind = invert(hessian, problem.scales.whitener)
            noise = yield from _noise(density, terms, bread)
            with np.errstate(divide="ignore"):
                df = np.maximum(1 / (0.6 * noise + 1.3 / clusters), 2.0)
            return Layers(bread, blind, meat, term_df=df)

        return rows.run_all(list(map(at, model.solutions)))

    @property
    def has_independent_rows(self) -> bool:
        return self.cluster is None

    def row_weights(self, sandwich: Sandwich, problem: Problem, at: int) -> RowWeights | None:
        rows, block = leverage.whole_groups(problem), whole(problem.rows)
        least_squares = LeastSquares.of(rows, problem, sandwich.model.design.weighted)
        density = rows.run(local_density(sandwich.model.solutions[at], least_squares))
        if density is None:
            return None
        own, pooled = map(block.weighted, density.at(block)[1:])
        sums = effects.dummies_of(block).transposed
        totals = np.maximum(sums(own + pooled), 1e-150)
        by_leverage = sums(pooled * least_squares.leverage(block))
        noise = _variance_of_h(
            density, sums(own**2) / totals**2, sums(pooled) / totals, by_leverage / totals
        )
        level_df = np.clip(1 / np.maximum(0.6 * noise, 1e-300), 2.0, sandwich.df)
        return RowWeights(own + pooled, _squared_scores(block, density, 0.0), level_df)

    def joint_needs_rows(self, model: Model) -> bool:
        return self.cluster is not None

    def joint_meats(self, sandwich: Sandwich, positions: Sequence[int]) -> Floats:
        model, T = sandwich.model, sandwich.whitener
        if self.cluster is None:
            # Each quantile keeps its own M, under the correlation that independent rows give.
            values, vectors = np.linalg.eigh(T.T @ sandwich.meat[positions] @ T)
            roots = vectors * np.sqrt(np.maximum(values, 0))[:, None] @ vectors.transpose(0, 2, 1)
            taus = np.array(model.taus)[positions]
            roots = np.linalg.inv(T).T @ roots / np.sqrt(bridge(taus, taus))[:, None, None]
            products = roots[:, None] @ roots.transpose(0, 2, 1)[None]
            return bridge(taus[:, None], taus)[:, :, None, None] * products
        problem = model.problem("A covariance across quantiles")
        rows = leverage.whole_groups(problem)
        least_squares = LeastSquares.of(rows, problem, model.design.weighted)

        def scores(solution: Solution) -> Task[Floats]:
            density = (yield from local_density(solution, least_squares)) if grouped else None
            return (yield from _cluster_scores(solution, density))

        grouped, solved = bool(model.coordinates.origins), model.solved()
        meats = sandwich.products(
            positions,
            lambda at: rows.run(scores(model.solutions[at])) if at in solved else None,
        )
        meats[np.diag_indices(len(positions))] = sandwich.meat[positions]
        return meats


def hessian_of(block: Block, density: LocalDensity) -> Floats:
    _, own, pooled = density.at(block)
    return _gram(_centred(block, own + pooled), block.weighted(own + pooled))


def _centred(block: Block, f: Floats) -> Floats:
    return effects.centred(block, block.weighted(f))


def _gram(X: Floats, weights: Floats) -> Floats:
    """Of large data, few rows have any weight here."""
    rows = np.flatnonzero(weights > 0)
    if len(rows) > len(weights) / 4:
        return weighted_gram(X, np.maximum(weights, 0.0))
    return weighted_gram(columns_at(X, rows), weights[rows])


def _independent(density: LocalDensity, problem: Problem) -> Task[tuple[Floats, Floats]]:
    """H and M. Every squared score is at least `floor`, whose part of M is known already."""
    tau = density.spread.solution.tau
    floor = 0.0 if problem.coordinates.origins else min(tau, 1 - tau) ** 2
    hessian, meat = yield from scan(_independent_sums, density, floor)
    root = problem.scales.root
    return hessian, meat + floor * (root.T @ root)


def _independent_sums(block: Block, density: LocalDensity, floor: float) -> tuple[Floats, Floats]:
    f = np.add(*density.at(block)[1:])
    X = _centred(block, f)
    return _gram(X, block.weighted(f)), _gram(X, _squared_scores(block, density, floor))


def _squared_scores(block: Block, density: LocalDensity, floor: float) -> Floats:
    """Step 4, less `floor`: each row's own, which holds where the model is only approximate.
    With few peers beyond the quantile, its expected value takes over."""
    tau, r = density.spread.solution.tau, density.at(block)[0]
    expected = reliance(density.least_squares.leverage(block), min(tau, 1 - tau), r)
    excess = (tau - (r < 0)) ** 2 - floor
    excess += expected * (tau * (1 - tau) - floor - excess)
    return block.weighted(block.weighted(excess))


def _clustered(density: LocalDensity) -> Task[tuple[Floats, Floats]]:
    """H and M. The rows on the plane have no sign, and add their variance apart."""
    sums = [scan(_clustered_sums, density), _cluster_scores(density.spread.solution, density)]
    (hessian, on_plane), scores = yield from together(sums)
    return hessian, scores @ scores.T + on_plane


def _clustered_sums(block: Block, density: LocalDensity) -> tuple[Floats, Floats]:
    tau, (r, own, pooled) = density.spread.solution.tau, density.at(block)
    X, variances = _centred(block, own + pooled), tau * (1 - tau) * (r == 0) * block.weights**2
    return _gram(X, block.weighted(own + pooled)), _gram(X, variances)


def _cluster_scores(solution: Solution, density: LocalDensity | None) -> Task[Floats]:
    _, scores = yield from scan(_scores, solution, density, merge=leverage.merge_clusters)
    count = max(int(scores.any(axis=0).sum()), 2)
    return scores * np.sqrt(count / (count - 1))


def _scores(block: Block, solution: Solution, density: LocalDensity | None) -> tuple[Ints, Floats]:
    r, X = solution.residuals(block), block.X
    if density is not None and block.groups is not None:
        X = _centred(block, np.add(*density.at(block)[1:]))
    signs = block.weighted((solution.tau - (r < 0)) * (r != 0))
    return leverage.by_cluster(block.cluster, X * signs)


def _noise(density: LocalDensity, terms: Floats, bread: Floats) -> Task[Floats]:
    """Step 5: the relative variance of H along each term. It comes from which rows fell in the
    window, from the pooled density, and from the fitted spread."""
    directions = terms @ bread
    sizes = np.sqrt(np.maximum(np.einsum("ij,ij->i", directions, terms), 1e-300))
    return _variance_of_h(
        density, *(yield from scan(_shares, density, directions / sizes[:, None]))
    )


def _variance_of_h(
    density: LocalDensity, own_squares: Floats, pooled: Floats, leverages: Floats
) -> Floats:
    return own_squares + (1 - (1 - pooled) ** 2) / density.rows_in_window + 2 * pooled * leverages


def _shares(block: Block, density: LocalDensity, directions: Floats) -> Floats:
    """Sums of the rows' shares in H along each direction, which add up to one."""
    _, own, pooled = density.at(block)
    rows = np.flatnonzero(own + pooled > 0)
    X = columns_at(_centred(block, own + pooled), rows)
    own, pooled = block.weighted(own)[rows], block.weighted(pooled)[rows]
    by_leverage = pooled * density.least_squares.leverage(block)[rows]

    def along(some: Floats) -> Floats:
        squares = (some @ X) ** 2
        return np.array(
            [((squares * own) ** 2).sum(axis=1), squares @ pooled, squares @ by_leverage]
        ).T

    return leverage.in_pieces(along, directions, len(rows)).T


def _review_heap(density: LocalDensity, problem: Problem) -> None:
    if density.on_plane - problem.coordinates.rank > max(density.rows_in_window / 8, 2):
        doubt(
            "The response is heaped at the fitted quantile, so the estimates move in steps. The "
            "errors treat each heap as spread out to its neighbours.",
            None,
            tau=density.spread.solution.tau,
        )
