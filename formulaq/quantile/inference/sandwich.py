"""Covariances of the form H⁻¹ M H⁻¹, within a quantile and across quantiles.

With absorbed effects each x is first taken about its group's density-weighted mean, which
gives the slopes' block of the sandwich that a dummy for each group would give.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, ClassVar, Self

import numpy as np

from formulaq import _checks
from formulaq._threads import own_threads
from formulaq._types import Bools, Floats, Ints
from formulaq.doubts import Status, doubt
from formulaq.errors import InferenceWarning
from formulaq.quantile.inference.base import Inference, Method
from formulaq.quantile.inference.density import Density, bofinger, hall_sheather, within_groups
from formulaq.quantile.model import Model
from formulaq.quantile.solver import Problem, Solution
from formulaq.rows import Block, Task, joined, scan, weighted_gram, whole

_EDGE = 2.0**-26
_NUMBERS_CACHED = 2**25
_SIMULATED_PATHS = 20_000


@dataclass(frozen=True, kw_only=True)
class SandwichMethod(Method):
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
            return _row_scores(whole(problem.rows), density, signed=not self.independent)
        if problem.coordinates.origins:
            return _cluster_scores(whole(problem.rows), density)[1]
        return (yield from scan(_cluster_scores, density, merge=_merge_cluster_scores))[1]

    def meat(self, left: Floats, right: Floats, tau: float, other_tau: float) -> Floats:
        """M, from the scores at two quantiles."""
        return (bridge(tau, other_tau) if self.independent else 1.0) * (left @ right.T)

    def meat_is_gram(self, model: Model) -> bool:
        """Whether M is a multiple of X'W²X, so that it needs no scores."""
        return self.independent and not model.coordinates.origins

    def estimate(self, model: Model, problem: Problem) -> Inference:
        densities, T = self.densities(problem, model.solutions), problem.scales.whitener
        root = np.linalg.inv(T)
        gram = root.T @ root

        def hessian_and_meat(density: Density | None) -> Task[tuple[Floats, Floats] | None]:
            if density is None:
                return None
            tau = density.solution.tau
            if density.kind == "constant" and self.meat_is_gram(model):
                return gram / density.width, bridge(tau, tau) * gram
            if problem.coordinates.origins:
                hessian, on_plane = _hessian(whole(problem.rows), density)
            else:
                hessian, on_plane = yield from scan(_hessian, density)
            if self.is_tied(problem, tau, on_plane):
                return None
            if self.meat_is_gram(model):
                return hessian, bridge(tau, tau) * gram
            scores = yield from self.scores(problem, density)
            return hessian, self.meat(scores, scores, tau, tau)

        found = problem.rows.run_all(list(map(hessian_and_meat, densities)))
        meat = [pair[1] if pair else bridge(t, t) * gram for pair, t in zip(found, model.taus)]
        bread, blind = zip(*(_inverse(pair[0] if pair else None, T) for pair in found))
        densities = [density if pair else None for density, pair in zip(densities, found)]
        sandwich = Sandwich(model, self, densities, T, np.array(bread), np.array(meat), list(blind))
        for at, density in enumerate(densities):
            if density and blind[at].size:
                lost = np.array(model.columns)[sandwich.unknown(model.coordinates.to_user, at)]
                no_errors(
                    f"No standard errors for {_checks.listing(lost)}: too few of their rows show "
                    "a density at this quantile. Try cov_type='bootstrap'.",
                    density.solution.tau,
                )
        return sandwich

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
                "narrow: too few rows lie beyond this quantile. Try cov_type='rank' or a less "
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


def no_errors(text: str, tau: float) -> None:
    doubt(text, InferenceWarning, Status.NO_INTERVAL, tau)


def no_density(tau: float) -> None:
    no_errors(
        "No standard errors: the response is tied at this quantile, or fitted exactly, so it has "
        "no density there. Try cov_type='bootstrap'.",
        tau,
    )


def bridge(first: Any, second: Any) -> Any:
    """The covariance of the indicators of lying below two quantiles."""
    return np.minimum(first, second) - first * second


def _inverse(hessian: Floats | None, T: Floats) -> tuple[Floats, Floats]:
    """H⁻¹ where H is not singular, and the whitened directions in which it is."""
    if hessian is None:
        return np.zeros(T.shape), np.eye(len(T))
    values, vectors = np.linalg.eigh(T.T @ hessian @ T)
    seen = values > 1e-12 * values.max()
    axes = T @ vectors[:, seen]
    return axes / values[seen] @ axes.T, vectors[:, ~seen]


def _hessian(block: Block, density: Density) -> tuple[Floats, int]:
    r, on_plane = density.solution.residuals(block)
    f = density.at(block, r)
    hessian = weighted_gram(within_groups(block, f), block.weighted(block.weighted(f)))
    return hessian, int(np.count_nonzero(on_plane))


def _row_scores(block: Block, density: Density, signed: bool) -> Floats:
    r, _ = density.solution.residuals(block)
    X = block.X if block.groups is None else within_groups(block, density.at(block, r))
    return X * block.weighted(density.solution.tau - (r <= 0)) if signed else block.weighted(X)


def _cluster_scores(block: Block, density: Density) -> tuple[Ints, Floats]:
    return _summed(block.cluster, _row_scores(block, density, signed=True))


def _summed(labels: Any, scores: Floats) -> tuple[Ints, Floats]:
    distinct, positions = np.unique(labels, return_inverse=True)
    return distinct, np.array([np.bincount(positions, row) for row in scores])


def _merge_cluster_scores(parts: list[tuple[Ints, Floats]]) -> tuple[Ints, Floats]:
    return parts[0] if len(parts) == 1 else _summed(*map(joined, zip(*parts)))


@dataclass(frozen=True)
class Sandwich(Inference):
    """One entry for each quantile, in working coordinates."""

    method: SandwichMethod
    densities: list[Density | None]
    whitener: Floats
    bread: Floats  # H⁻¹
    meat: Floats  # M
    blind: list[Floats]  # whitened directions in which H gives no information
    all_meats: Floats | None = None  # M for each pair of quantiles, where rows cannot give it
    has_covariance = True

    def unknown(self, working_loadings: Floats, at: int) -> Bools:
        """Which combinations have no estimate of their variance."""
        if not self.blind[at].size:
            return np.zeros(len(working_loadings), dtype=bool)
        whitened = working_loadings @ self.whitener
        along = np.linalg.norm(whitened @ self.blind[at], axis=1)
        return along > 1e-7 * np.linalg.norm(whitened, axis=1)

    def errors(self, loadings: Floats, at: int, less: int | None = None) -> Floats:
        if less is not None:
            joint, p = self.covariance(loadings, [at, less]), len(loadings)
            variances = joint.diagonal()[:p] + joint.diagonal()[p:] - 2 * joint.diagonal(p)
            return np.sqrt(np.maximum(variances, 0.0))
        loadings = self.model.coordinates.working_loadings(loadings)
        left = loadings @ self.bread[at]
        variances = np.maximum(np.einsum("ij,ij->i", left @ self.meat[at], left), 0.0)
        return np.where(self.unknown(loadings, at), np.nan, np.sqrt(variances))

    def covariance(
        self, loadings: Floats, positions: Sequence[int], across: Floats | None = None
    ) -> Floats:
        loadings, size = self.model.coordinates.working_loadings(loadings), len(loadings)
        left = loadings @ self.bread[positions]
        blocks = left[:, None] @ self._meats(positions) @ left.transpose(0, 2, 1)[None]
        joint = blocks.transpose(0, 2, 1, 3).reshape(len(positions) * size, -1)
        unknown = np.concatenate([self.unknown(loadings, at) for at in positions])
        joint[unknown] = joint[:, unknown] = np.nan
        joint = (joint + joint.T) / 2
        if across is None:
            return joint
        used = across.any(axis=0)  # so that a gap elsewhere spoils nothing
        return across[:, used] @ joint[np.ix_(used, used)] @ across[:, used].T

    def deviations(self, positions: Sequence[int]) -> Iterator[Floats]:
        loadings, shape = self.model.term_loadings, (_SIMULATED_PATHS, len(positions))
        joint = self.covariance(loadings, positions)
        stream = np.random.default_rng(0)  # fixed, so that a band is a function of the fit
        shocks = stream.standard_normal(shape)
        shocks /= np.sqrt(stream.chisquare(self.df, (_SIMULATED_PATHS, 1)) / self.df)
        for term in range(len(loadings)):
            own = joint[term :: len(loadings), term :: len(loadings)]
            known, paths = own.diagonal() > 0, np.zeros(shape)
            scale = np.sqrt(own.diagonal()[known])
            values, vectors = np.linalg.eigh(own[np.ix_(known, known)] / np.outer(scale, scale))
            root = vectors * np.sqrt(np.maximum(values, 0))
            paths[:, known] = shocks[:, known] @ root.T * scale
            yield paths

    def sandwich_matrices(self, at: int) -> tuple[Floats, Floats]:
        """With the dummies of the smaller fixed effects partialled out."""
        tau, terms = self.model.taus[at], self.model.terms
        kept, to_user = self.model.coordinates.kept, self.model.coordinates.to_user
        inverse = np.zeros(to_user.T.shape)
        inverse[:, kept] = np.linalg.inv(to_user[kept])
        H_inv = to_user @ self.bread[at] @ to_user.T
        J = inverse.T @ self.meat[at] @ inverse / bridge(tau, tau)
        if terms.start:
            partial = np.linalg.pinv(H_inv[terms, terms], hermitian=True) @ H_inv[terms]
            J = partial @ J @ partial.T
        H_inv, unknown = H_inv[terms, terms], self.unknown(to_user[terms], at)
        H_inv[unknown] = H_inv[:, unknown] = np.nan
        return J, H_inv

    def without_rows(self) -> Self:
        count = len(self.bread)
        keep = not self.method.meat_is_gram(self.model) and count * len(self.whitener) <= 2500
        meats = self._meats(range(count)) if keep else self.all_meats
        return replace(self, model=self.model.without_rows(), all_meats=meats)

    def _meats(self, positions: Sequence[int]) -> Floats:
        """M for each pair of the quantiles."""
        if len(positions) == 1:
            return self.meat[positions[0]][None, None]
        if self.all_meats is not None:
            return self.all_meats[np.ix_(positions, positions)]
        taus = np.array(self.model.taus)[positions]
        if self.method.meat_is_gram(self.model):
            gram = self.meat[positions[0]] / bridge(taus[0], taus[0])
            return bridge(taus[:, None], taus)[:, :, None, None] * gram
        with own_threads(self.model.n_jobs):
            return self._meats_from_rows([self.densities[at] for at in positions], taus)

    def _meats_from_rows(self, densities: list[Density | None], taus: Floats) -> Floats:
        problem, k = self.model.problem("A covariance across quantiles"), len(self.whitener)

        @lru_cache(maxsize=max(2, _NUMBERS_CACHED // (k * min(problem.rows.n, 2**20))))
        def scores(at: int) -> Floats | None:
            density = densities[at]
            return problem.rows.run(self.method.scores(problem, density)) if density else None

        meats = np.zeros((len(taus), len(taus), k, k))
        for a, left in enumerate(map(scores, range(len(taus)))):
            for b, right in enumerate(map(scores, range(a + 1))):
                if left is not None and right is not None:
                    meats[a, b] = self.method.meat(left, right, taus[a], taus[b])
                    meats[b, a] = meats[a, b].T
        return meats
