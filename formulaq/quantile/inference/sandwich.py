"""Covariances of the form H⁻¹ M H⁻¹, within a quantile and across quantiles.

With absorbed effects each x is first taken about its group's density-weighted mean, which
gives the slopes' block of the sandwich that a dummy for each group would give.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from formulaq._checks import listing
from formulaq._storage import stored_as
from formulaq._types import Bools, Floats
from formulaq.quantile.inference.context import Context
from formulaq.quantile.inference.densities import Density, estimate_densities
from formulaq.quantile.solver.coordinates import Coordinates
from formulaq.quantile.status import Status
from formulaq.rows.block import Block, joined
from formulaq.rows.memory import MemoryRows
from formulaq.rows.passes import Rows, Task, scan
from formulaq.rows.products import weighted_gram

_NUMBERS_CACHED = 2**25


@stored_as("sandwich")
@dataclass(frozen=True)
class Sandwich:
    """One entry for each quantile, in working coordinates."""

    taus: list[float]
    densities: list[Density | None]
    whitener: Floats
    bread: Floats  # H⁻¹
    meat: Floats  # M
    blind: list[Floats]  # whitened directions in which H gives no information
    dependence: str  # "none", "cluster" or "hac"
    maxlags: int
    absorbed: bool
    all_meats: Floats | None = None  # kept in place of the rows when those are removed

    @property
    def joint_needs_rows(self) -> bool:
        return (self.absorbed or self.dependence != "none") and self.all_meats is None

    def meats(self, chosen: Sequence[int], rows: Callable[[], Rows]) -> Floats:
        """M for each pair of the chosen quantiles."""
        if len(chosen) == 1:
            return self.meat[chosen[0]][None, None]
        if self.all_meats is not None:
            return self.all_meats[np.ix_(chosen, chosen)]
        if self.joint_needs_rows:
            return _meats_from_rows(self, chosen, rows())
        taus = np.array(self.taus)[chosen]
        gram = self.meat[chosen[0]] / (taus[0] * (1 - taus[0]))
        return _bridge(taus[:, None], taus)[:, :, None, None] * gram

    def unknown(self, position: int, loadings: Floats) -> Bools:
        """Which combinations of the coefficients have no variance estimate."""
        if not self.blind[position].size:
            return np.zeros(len(loadings), dtype=bool)
        whitened = loadings @ self.whitener
        along = np.linalg.norm(whitened @ self.blind[position], axis=1)
        return along > 1e-7 * np.linalg.norm(whitened, axis=1)

    def variances(self, position: int, loadings: Floats) -> Floats:
        left = loadings @ self.bread[position]
        variances = np.maximum(np.einsum("ij,ij->i", left @ self.meat[position], left), 0.0)
        return np.where(self.unknown(position, loadings), np.nan, variances)

    def joint(self, chosen: Sequence[int], loadings: Floats, rows: Callable[[], Rows]) -> Floats:
        """The covariance of `loadings` @ coef at the chosen quantiles, one after another."""
        left = loadings @ self.bread[chosen]
        blocks = left[:, None] @ self.meats(chosen, rows) @ left.transpose(0, 2, 1)[None]
        size = len(chosen) * len(loadings)
        joint = blocks.transpose(0, 2, 1, 3).reshape(size, size)
        unknown = np.concatenate([self.unknown(position, loadings) for position in chosen])
        joint[unknown] = joint[:, unknown] = np.nan
        return (joint + joint.T) / 2

    def in_user_terms(
        self, position: int, coordinates: Coordinates, terms: slice
    ) -> tuple[Floats, Floats]:
        """J and H⁻¹ of `terms`, with any columns before them partialled out."""
        tau, kept, to_user = self.taus[position], coordinates.kept, coordinates.to_user
        inverse = np.zeros(to_user.T.shape)
        inverse[:, kept] = np.linalg.inv(to_user[kept])
        H_inv = to_user @ self.bread[position] @ to_user.T
        J = inverse.T @ self.meat[position] @ inverse / _bridge(tau, tau)
        if terms.start:
            partial = np.linalg.pinv(H_inv[terms, terms], hermitian=True) @ H_inv[terms]
            J = partial @ J @ partial.T
        H_inv, unknown = H_inv[terms, terms], self.unknown(position, to_user[terms])
        H_inv[unknown] = H_inv[:, unknown] = np.nan
        return J, H_inv

    def without_rows(self, rows: Callable[[], Rows]) -> "Sandwich":
        small = len(self.taus) * len(self.whitener) <= 2500
        keep = self.joint_needs_rows and small
        meats = self.meats(list(range(len(self.taus))), rows) if keep else self.all_meats
        return replace(self, all_meats=meats)


def _bridge(first: Any, second: Any) -> Any:
    """The covariance of the indicators of lying below two quantiles."""
    return np.minimum(first, second) - first * second


def estimate_sandwich(context: Context) -> Sandwich:
    settings, rows, T = context.settings, context.solver.rows, context.workspace.geometry.whitener
    absorbed = context.workspace.origins is not None
    taus, k = [solution.tau for solution in context.solutions], len(T)
    dependence = settings.cov_type if settings.cov_type in ("cluster", "hac") else "none"
    maxlags = settings.maxlags or 0
    densities = estimate_densities(context)
    root = np.linalg.inv(T)
    gram = root.T @ root

    def parts(density: Density | None) -> Task[tuple[Floats, Floats] | None]:
        if density is None:
            return None
        tau = density.plane.tau
        if density.kind == "constant" and not absorbed:
            return gram / density.width, _bridge(tau, tau) * gram
        if absorbed:
            hessian, on_plane = _hessian(_whole(rows), density)
        else:
            hessian, on_plane = yield from scan(_hessian, density)
        if context.is_tied(tau, on_plane):
            return None
        if dependence == "none" and not absorbed:
            return hessian, _bridge(tau, tau) * gram
        scores = yield from _scores(rows, density, dependence, absorbed)
        return hessian, _meat(scores, scores, tau, tau, dependence, maxlags)

    bread = np.zeros((len(taus), k, k))
    meat = np.array([_bridge(tau, tau) * gram for tau in taus])
    blind = [np.eye(k)] * len(taus)
    found = rows.run_all([parts(density) for density in densities])
    sandwich = Sandwich(taus, densities, T, bread, meat, blind, dependence, maxlags, absorbed)
    for position, pair in enumerate(found):
        if pair is None:
            densities[position] = None
            continue
        values, vectors = np.linalg.eigh(T.T @ pair[0] @ T)
        seen = values > 1e-12 * values.max()
        axes = T @ vectors[:, seen]
        bread[position], meat[position] = axes / values[seen] @ axes.T, pair[1]
        blind[position] = vectors[:, ~seen]
        if not seen.all():
            lost = sandwich.unknown(position, context.workspace.coordinates.to_user)
            context.note(
                f"No standard errors for {listing(np.array(context.names)[lost])}: too few of "
                "their rows show a density at this quantile. Try cov_type='bootstrap'.",
                taus[position],
                Status.NO_INTERVAL,
            )
    return sandwich


def _whole(rows: Rows) -> Block:
    assert isinstance(rows, MemoryRows)
    return rows.whole


def within_groups(block: Block, f: Floats) -> Floats:
    """The columns about their group means under weights f w², or w² where f is all zero."""
    if block.groups is None:
        return block.X
    squares = block.weights**2
    shares = np.where(np.bincount(block.groups, f * squares)[block.groups] > 0, f, 1.0) * squares
    totals = np.maximum(np.bincount(block.groups, shares), 1e-300)
    means = np.array([np.bincount(block.groups, column * shares) for column in block.X]) / totals
    return block.X - means.take(block.groups, axis=1)


def _hessian(block: Block, density: Density) -> tuple[Floats, int]:
    r, on_plane = density.plane.residuals(block)
    f = density.at(block, r)
    hessian = weighted_gram(within_groups(block, f), block.weighted(block.weighted(f)))
    return hessian, int(np.count_nonzero(on_plane))


def _row_scores(block: Block, density: Density, signed: bool) -> Floats:
    r, _ = density.plane.residuals(block)
    X = block.X if block.groups is None else within_groups(block, density.at(block, r))
    return X * block.weighted(density.plane.tau - (r <= 0)) if signed else block.weighted(X)


def _cluster_scores(block: Block, density: Density) -> tuple[Any, Floats]:
    return _summed(block.cluster, _row_scores(block, density, signed=True))


def _summed(labels: Any, scores: Floats) -> tuple[Any, Floats]:
    distinct, positions = np.unique(labels, return_inverse=True)
    return distinct, np.array([np.bincount(positions, row) for row in scores])


def _merge_cluster_scores(parts: list[Any]) -> tuple[Any, Floats]:
    return parts[0] if len(parts) == 1 else _summed(*map(joined, zip(*parts)))


def _scores(rows: Rows, density: Density, dependence: str, absorbed: bool) -> Task[Floats]:
    """A column for each cluster, or else for each row."""
    if dependence != "cluster":
        return _row_scores(_whole(rows), density, signed=dependence == "hac")
    if absorbed:
        return _cluster_scores(_whole(rows), density)[1]
    return (yield from scan(_cluster_scores, density, merge=_merge_cluster_scores))[1]


def _meat(
    left: Floats, right: Floats, tau: float, other: float, dependence: str, maxlags: int
) -> Floats:
    if dependence == "none":
        return _bridge(tau, other) * (left @ right.T)
    if dependence == "hac":
        bartlett = 1 - np.abs(np.arange(-maxlags, maxlags + 1)) / (maxlags + 1)
        left = np.array([np.convolve(row, bartlett)[maxlags:][: len(row)] for row in left])
    return left @ right.T


def _meats_from_rows(sandwich: Sandwich, chosen: Sequence[int], rows: Rows) -> Floats:
    k, dependence = len(sandwich.whitener), sandwich.dependence

    @lru_cache(maxsize=max(2, _NUMBERS_CACHED // (k * min(rows.n, 2**20))))
    def scores(position: int) -> Floats | None:
        density = sandwich.densities[position]
        return rows.run(_scores(rows, density, dependence, sandwich.absorbed)) if density else None

    meats = np.zeros((len(chosen), len(chosen), k, k))
    for a, first in enumerate(chosen):
        left = scores(first)
        for b, second in enumerate(chosen[: a + 1]):
            right = scores(second)
            if left is not None and right is not None:
                taus = sandwich.taus[first], sandwich.taus[second]
                meats[a, b] = _meat(left, right, *taus, dependence, sandwich.maxlags)
                meats[b, a] = meats[a, b].T
    return meats
