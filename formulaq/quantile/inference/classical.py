"""What the classical sandwiches share: a bandwidth, and one density for each weighted residual."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from formulaq import _checks
from formulaq._types import Floats, Ints
from formulaq.doubts import Status, already_warned, doubt
from formulaq.errors import InferenceWarning
from formulaq.quantile.inference import leverage
from formulaq.quantile.inference.base import no_errors
from formulaq.quantile.inference.density import Density, bofinger, hall_sheather, within_groups
from formulaq.quantile.inference.leverage import LeastSquares
from formulaq.quantile.inference.local_density import local_density
from formulaq.quantile.inference.robust import hessian_of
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
from formulaq.rows import Block, MemoryRows, Task, scan, weighted_gram, whole
from formulaq.rows.sparse import dense

_EDGE = 2.0**-26
_LEAST_RATIO = 0.6


@dataclass(frozen=True, kw_only=True)
class ClassicalSandwich(SandwichMethod):
    """A subclass estimates the density, and says how the rows' scores are related."""

    bandwidth: str = "hall-sheather"
    bandwidth_alpha: float = 1.0
    independent: ClassVar[bool] = True

    def __post_init__(self) -> None:
        _checks.choice("bandwidth", self.bandwidth, ("hall-sheather", "bofinger"))
        _checks.number("bandwidth_alpha", self.bandwidth_alpha, 0, 1 / self.alpha)

    def density(self, problem: Problem, solution: Solution) -> Task[Density | None]:
        """None, with a doubt, where the quantile has no density to estimate."""
        raise NotImplementedError

    def densities(self, problem: Problem, solutions: list[Solution]) -> list[Density | None]:
        return problem.rows.run_all([self.density(problem, solution) for solution in solutions])

    def scores(self, problem: Problem, density: Density) -> Task[Floats]:
        """A column for each cluster, or else for each row. Independent rows leave out the
        factor tau - 1[r <= 0], whose covariance is known."""
        if self.cluster is None:
            return dense(_row_scores(whole(problem.rows), density, signed=not self.independent))
        if problem.coordinates.origins:
            return _cluster_scores(whole(problem.rows), density)[1]
        return (yield from scan(_cluster_scores, density, merge=leverage.merge_clusters))[1]

    def smoothed(self, scores: Floats) -> Floats:
        """Each score with its share of those that it is related to. M is these times the scores."""
        return scores

    @property
    def has_independent_rows(self) -> bool:
        return self.independent

    def row_weights(self, sandwich: Sandwich, problem: Problem, at: int) -> RowWeights | None:
        if (density := sandwich.densities[at]) is None:
            return None
        block, tau = whole(problem.rows), density.solution.tau
        f, squares = density.at(block, density.solution.residuals(block)), block.weights**2
        return RowWeights(f * squares, bridge(tau, tau) * squares)

    def joint_needs_rows(self, model: Model) -> bool:
        """Otherwise M is a multiple of X'W²X."""
        return not self.independent or bool(model.coordinates.origins)

    def joint_meats(self, sandwich: Sandwich, positions: Sequence[int]) -> Floats:
        taus = np.array(sandwich.model.taus)[positions]
        bridges = bridge(taus[:, None], taus)[:, :, None, None]
        if not self.joint_needs_rows(sandwich.model):
            return bridges * (sandwich.meat[positions[0]] / bridges[0, 0])
        problem = sandwich.model.problem("A covariance across quantiles")

        def scores(at: int) -> Floats | None:
            density = sandwich.densities[at]
            return problem.rows.run(self.scores(problem, density)) if density else None

        meats = sandwich.products(positions, scores, self.smoothed)
        return bridges * meats if self.independent else meats

    def layers(self, model: Model, problem: Problem) -> list[Layers | None]:
        T, needs_scores = problem.scales.whitener, self.joint_needs_rows(model)
        root = problem.scales.root
        gram = root.T @ root

        def at(density: Density | None) -> Task[Layers | None]:
            if density is None:
                return None
            tau = density.solution.tau
            if density.kind == "constant" and not needs_scores:
                return Layers(T @ T.T * density.width, T[:, :0], bridge(tau, tau) * gram, density)
            if problem.coordinates.origins:
                hessian, on_plane = _hessian(whole(problem.rows), density)
            else:
                hessian, on_plane = yield from scan(_hessian, density)
            if self.is_tied(problem, tau, on_plane):
                return None
            if not needs_scores:
                return Layers(*invert(hessian, T), bridge(tau, tau) * gram, density)
            scores = yield from self.scores(problem, density)
            meat = self.smoothed(scores) @ scores.T * (bridge(tau, tau) if self.independent else 1)
            return Layers(*invert(hessian, T), meat, density)

        return problem.rows.run_all(list(map(at, self.densities(problem, model.solutions))))

    def estimate(self, model: Model, problem: Problem) -> Sandwich:
        sandwich = super().estimate(model, problem)
        self.compare(sandwich, problem)
        return sandwich

    def compare(self, sandwich: Sandwich, problem: Problem) -> None:
        """Say where the errors are far below the robust ones. That is a warning where they are
        under a quarter of them, or where weights have distorted a kernel."""
        model = sandwich.model
        ratios = ratios_to_robust(sandwich, problem, range(len(model.taus)))
        for tau, own, density in zip(model.taus, ratios, sandwich.densities):
            if density and (low := own < _LEAST_RATIO).any():
                grave = own.min() < 0.25 or (model.design.weighted and density.spacing is None)
                doubt(
                    "The errors of {terms} are far below those that the robust estimate of the "
                    f"density gives, so cov_type={self.cov_type!r} may not suit these data. Use "
                    "cov_type='robust'.",
                    InferenceWarning if grave and not already_warned(tau) else None,
                    Status.ERRORS_TOO_SMALL if grave else Status.OK,
                    tau,
                    np.array(model.term_names)[low],
                )

    def half_width(self, problem: Problem, tau: float) -> float:
        """The bandwidth h, in units of tau."""
        if self.bandwidth == "bofinger":
            return bofinger(tau, problem.rows.n)
        return hall_sheather(tau, problem.rows.n, self.alpha * self.bandwidth_alpha)

    def neighbours(self, problem: Problem, tau: float) -> tuple[float, float]:
        """tau - h and tau + h, kept inside (0, 1)."""
        h = self.half_width(problem, tau)
        if not _EDGE < tau - h < tau + h < 1 - _EDGE:
            text = (
                "The bandwidth reaches past 0 or 1 and was truncated, so the intervals may be too "
                "narrow: too few rows lie beyond this quantile. Use cov_type='robust', or a less "
                "extreme tau."
            )
            doubt(text, InferenceWarning, Status.BANDWIDTH_TRUNCATED, tau)
        return max(tau - h, _EDGE), min(tau + h, 1 - _EDGE)

    def window_rows(self, problem: Problem, tau: float) -> int:
        """How many residuals a density at zero is estimated from."""
        in_bandwidth = math.ceil(problem.rows.n * self.half_width(problem, tau))
        return max(problem.coordinates.rank + 1, in_bandwidth)

    def is_tied(self, problem: Problem, tau: float, on_plane: int) -> bool:
        """With more rows on the plane than in that window, there is a mass and no density."""
        extra = on_plane - problem.coordinates.rank
        tied = extra > self.window_rows(problem, tau) or on_plane == problem.rows.n
        if tied:
            no_density(tau)
        return tied


def no_density(tau: float) -> None:
    no_errors(
        "No standard errors: the response is tied at this quantile, or fitted exactly, so it has "
        "no density there. Use cov_type='robust', or 'bootstrap'.",
        tau,
    )


def count_on_plane(block: Block, r: Floats) -> int:
    return int(np.count_nonzero(block.weighted(r == 0)))


def _hessian(block: Block, density: Density) -> tuple[Floats, int]:
    r = density.solution.residuals(block)
    f = density.at(block, r)
    hessian = weighted_gram(within_groups(block, f), block.weighted(block.weighted(f)))
    return hessian, count_on_plane(block, r)


def _row_scores(block: Block, density: Density, signed: bool) -> Floats:
    r = density.solution.residuals(block)
    X = block.X if block.groups is None else within_groups(block, density.at(block, r))
    return X * block.weighted(density.solution.tau - (r <= 0)) if signed else block.weighted(X)


def _cluster_scores(block: Block, density: Density) -> tuple[Ints, Floats]:
    return leverage.by_cluster(block.cluster, _row_scores(block, density, signed=True))


def ratios_to_robust(sandwich: Sandwich, problem: Problem, positions: Sequence[int]) -> Floats:
    """The errors over those that the robust H gives with the same M: quantiles x terms. That H
    comes from a sample, which costs large data no pass."""
    model, terms = sandwich.model, sandwich.model.working_terms()
    sample, _ = leverage.sample_of(problem, model.taus)
    rows = MemoryRows(sample, split=False)
    least_squares = LeastSquares.of(rows, problem, weighted=sample.w is not None)
    ratios = np.full((len(positions), len(terms)), np.inf)
    for at, out in zip(positions, ratios):
        solution = model.solutions[at]
        comparable = sandwich.densities[at] and not solution.status & Status.NOT_CONVERGED
        if comparable and (density := rows.run(local_density(solution, least_squares))):
            bread, _ = invert(hessian_of(sample, density), sandwich.whitener)
            left = terms @ np.array([sandwich.bread[at], bread])
            own, robust = np.abs((left @ sandwich.meat[at] * left).sum(axis=2))
            np.divide(own, robust, out, where=(robust > 0) & ~sandwich.unknown(terms, at))
    return np.sqrt(ratios)
