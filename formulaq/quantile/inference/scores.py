"""Errors for any estimator whose error is a matrix times a sum of the rows' scores."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from formulaq._types import Floats
from formulaq.doubts import gathered
from formulaq.errors import UnavailableError
from formulaq.quantile.inference import leverage
from formulaq.quantile.inference.sandwich import Layers, Sandwich, SandwichMethod, bridge
from formulaq.quantile.model import Model
from formulaq.quantile.solver import Problem
from formulaq.rows import Block, whole


class Scores(NamedTuple):
    """At one quantile, in working coordinates."""

    bread: Floats
    values: Floats  # coefficients x rows
    # Each row's tau - 1[r < 0], if `values` leave it out. Independent rows then use its variance.
    signs: Floats | None = None
    term_df: Floats | None = None


# Takes a quantile's position to its scores; None, with a doubt, where it has none.
Scorer = Callable[[int], Scores | None]


class ScoreMethod(SandwichMethod):
    """A subclass names its estimator, takes the `cov_type` "robust", and gives a `scorer`."""

    takes_cluster = True
    least_rows_beyond, least_clusters = 10, 8

    def scorer(self, model: Model, problem: Problem) -> Scorer:
        raise NotImplementedError

    def assumption(self, n_clusters: int | None) -> str:
        if n_clusters:
            return f"robust, {self.clustered_by(n_clusters)}"
        return "robust (assume independent rows; the spread and the weights may vary)"

    def small_sample_factor(self, n_clusters: int) -> float:
        return n_clusters / (n_clusters - 1)

    def layers(self, model: Model, problem: Problem) -> list[Layers | None]:
        scorer, block = self.scorer(model, problem), whole(problem.rows)

        def at(position: int) -> Layers | None:
            if (scores := scorer(position)) is None:
                return None
            tau, summed = model.taus[position], self._summed(scores, block)
            factor = bridge(tau, tau) if self._leaves_signs_out(scores) else 1.0
            blind = np.empty((len(summed), 0))
            return Layers(scores.bread, blind, factor * summed @ summed.T, term_df=scores.term_df)

        return list(map(at, range(len(model.taus))))

    def joint_needs_rows(self, model: Model) -> bool:
        return True

    def joint_meats(self, sandwich: Sandwich, positions: Sequence[int]) -> Floats:
        model, unsigned = sandwich.model, set()
        problem = model.problem("A covariance across quantiles")
        known = [at for at in positions if not sandwich.blind[at].size]
        scorer = self.scorer(model.at(known), problem) if known else None

        def summed(at: int) -> Floats | None:
            if not (scorer and at in known and (scores := scorer(known.index(at)))):
                return None
            unsigned.add(self._leaves_signs_out(scores))
            return self._summed(scores, whole(problem.rows))

        with gathered(warn=False):  # the fit has given these doubts already
            meats, taus = sandwich.products(positions, summed), np.array(model.taus)[positions]
        return meats * bridge(taus[:, None], taus)[:, :, None, None] if True in unsigned else meats

    def require_matrices(self) -> None:
        raise UnavailableError("sandwich holds the matrices of quantreg(). Use cov_params() here.")

    def _leaves_signs_out(self, scores: Scores) -> bool:
        return self.cluster is None and scores.signs is not None

    def _summed(self, scores: Scores, block: Block) -> Floats:
        """A column for each cluster, or else for each row."""
        if self.cluster is None:
            return scores.values
        signed = scores.values if scores.signs is None else scores.values * scores.signs
        sums = leverage.cluster_sums(block, signed)
        return sums * np.sqrt(self.small_sample_factor(sums.shape[1]))
