"""Covariances of the form H⁻¹ M H⁻¹, within a quantile and across quantiles.

With absorbed effects each x is first taken about its group's density-weighted mean, which
gives the slopes' block of the sandwich that a dummy for each group would give.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np

from formulaq._threads import own_threads
from formulaq._types import Bools, Floats
from formulaq.quantile.inference.base import Inference, Method, no_errors
from formulaq.quantile.inference.density import Density
from formulaq.quantile.model import Model
from formulaq.quantile.solver import Problem
from formulaq.rows import cholesky_whitener

_NUMBERS_STACKED = 2**24
_SIMULATED_PATHS = 20_000


class Layers(NamedTuple):
    """The sandwich at one quantile, in working coordinates."""

    bread: Floats  # H⁻¹
    blind: Floats  # whitened directions in which H gives no information
    meat: Floats  # M
    density: Density | None = None
    term_df: Floats | None = None


class RowWeights(NamedTuple):
    """Each row's factor on xx' in H and in M."""

    hessian: Floats
    meat: Floats
    level_df: Floats | None = None  # of each absorbed level, if they differ


class SandwichMethod(Method):
    @property
    def has_independent_rows(self) -> bool:
        """Then it has `row_weights`."""
        return False

    def row_weights(self, sandwich: "Sandwich", problem: Problem, at: int) -> RowWeights | None:
        """For a model with absorbed effects; None where there is no density."""
        raise NotImplementedError

    def layers(self, model: Model, problem: Problem) -> list[Layers | None]:
        """For each quantile; None, with a doubt, where there is no estimate."""
        raise NotImplementedError

    def require_matrices(self) -> None:
        """Raise unless the covariance is tau (1 - tau) H⁻¹ J H⁻¹."""

    def joint_needs_rows(self, model: Model) -> bool:
        raise NotImplementedError

    def joint_meats(self, sandwich: "Sandwich", positions: Sequence[int]) -> Floats:
        """M for each pair of the quantiles."""
        raise NotImplementedError

    def estimate(self, model: Model, problem: Problem) -> "Sandwich":
        T, solved = problem.scales.whitener, model.solved()
        found, root = dict(zip(solved, self.layers(model.at(solved), problem))), problem.scales.root
        layers = [
            found.get(at) or Layers(0 * T, np.eye(len(T)), bridge(tau, tau) * (root.T @ root))
            for at, tau in enumerate(model.taus)
        ]
        bread, blind, meat, densities, dfs = map(list, zip(*layers))
        sandwich = Sandwich(model, self, densities, T, np.array(bread), np.array(meat), blind)
        for at, own in found.items():
            if own and own.blind.size:
                no_errors(
                    "No standard errors for {terms}: too few of their rows show a density at "
                    "this quantile. " + self.instead("cov_type='bootstrap'"),
                    model.taus[at],
                    np.array(model.columns)[sandwich.unknown(model.coordinates.to_user, at)],
                )
        if all(df is None for df in dfs):
            return sandwich
        unlimited = np.full(len(model.term_names), np.inf)
        return replace(sandwich, term_df=np.array([unlimited if df is None else df for df in dfs]))


def bridge(first: Any, second: Any) -> Any:
    """The covariance of the indicators of lying below two quantiles."""
    return np.minimum(first, second) - first * second


def invert(hessian: Floats, T: Floats) -> tuple[Floats, Floats]:
    """H⁻¹ where H is not singular, and the whitened directions in which it is."""
    whitened = T.T @ hessian @ T
    is_even = len(T) > 30 and whitened.diagonal().min() > 1e-4 * whitened.diagonal().max()
    if is_even and (root := cholesky_whitener(whitened, 100)) is not None:  # quicker, if wide
        root = T @ root
        return root @ root.T, T[:, :0]
    values, vectors = np.linalg.eigh(whitened)
    seen = values > 1e-12 * values.max()
    axes = T @ vectors[:, seen]
    return axes / values[seen] @ axes.T, vectors[:, ~seen]


@dataclass(frozen=True)
class Sandwich(Inference):
    """The `Layers` of each quantile."""

    method: SandwichMethod
    densities: list[Density | None]
    whitener: Floats
    bread: Floats
    meat: Floats
    blind: list[Floats]
    term_df: Floats | None = None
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

    def term_dfs(self, positions: Sequence[int]) -> Floats | int:
        return self.df if self.term_df is None else np.minimum(self.term_df[positions], self.df)

    def combination_df(self, loadings: Floats, at: int, less: int | None = None) -> Floats | int:
        if self.term_df is None:
            return self.df
        positions = [at] if less is None else [at, less]
        return self._satterthwaite(
            np.tile(loadings[:, self.model.terms], len(positions)), positions
        )

    def df_denom(self, loadings: Floats, positions: Sequence[int], across: Floats) -> float:
        if self.term_df is None:
            return super().df_denom(loadings, positions, across)
        by_tau = across.reshape(len(across), len(positions), -1) @ loadings[:, self.model.terms]
        df = 1 / np.mean(1 / self._satterthwaite(by_tau.reshape(len(across), -1), positions))
        # The noise in H averages out over restrictions. A shortage of clusters does not.
        return float(df if self.n_clusters else min(len(across) * df, self.df))

    def _satterthwaite(self, factors: Floats, positions: Sequence[int]) -> Floats:
        """The degrees of freedom of combinations of the terms at each quantile in turn."""
        sizes = np.abs(factors) * np.nan_to_num(self.term_errors(positions)).ravel()
        shares = (sizes / np.maximum(sizes.max(axis=1, keepdims=True), 1e-300)) ** 2
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1.0)
        inverse = shares**2 @ (1 / np.ravel(self.term_dfs(positions)))
        return 1 / np.maximum(inverse, 1 / self.df)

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
        dfs = np.broadcast_to(self.term_dfs(positions), (len(positions), len(loadings))).min(axis=0)
        mixing = {df: stream.chisquare(df, (shape[0], 1)) / df for df in np.unique(dfs)}
        for term in range(len(loadings)):
            own = joint[term :: len(loadings), term :: len(loadings)]
            known, paths = own.diagonal() > 0, np.zeros(shape)
            scale = np.sqrt(own.diagonal()[known])
            values, vectors = np.linalg.eigh(own[np.ix_(known, known)] / np.outer(scale, scale))
            root = vectors * np.sqrt(np.maximum(values, 0))
            paths[:, known] = shocks[:, known] @ root.T * scale
            yield paths / np.sqrt(mixing[dfs[term]])

    def sandwich_matrices(self, at: int) -> tuple[Floats, Floats]:
        """With the dummies of the smaller fixed effects partialled out."""
        self.method.require_matrices()
        tau, terms = self.model.taus[at], self.model.terms
        kept, to_user = self.model.coordinates.kept, self.model.coordinates.to_user
        inverse = np.zeros(to_user.T.shape)
        is_square = kept.sum() == to_user.shape[1]  # equalities leave fewer directions
        inverse[:, kept] = (np.linalg.inv if is_square else np.linalg.pinv)(to_user[kept])
        H_inv = to_user @ self.bread[at] @ to_user.T
        J = inverse.T @ self.meat[at] @ inverse / bridge(tau, tau)
        if len(self.model.term_names) < len(kept):
            partial = np.linalg.pinv(H_inv[terms][:, terms], hermitian=True) @ H_inv[terms]
            J = partial @ J @ partial.T
        H_inv, unknown = H_inv[terms][:, terms], self.unknown(to_user[terms], at)
        H_inv[unknown] = H_inv[:, unknown] = np.nan
        return J, H_inv

    def without_rows(self) -> Self:
        count = len(self.bread)
        keep = self.method.joint_needs_rows(self.model) and count * len(self.whitener) <= 2500
        meats = self._meats(range(count)) if keep else self.all_meats
        return replace(super().without_rows(), all_meats=meats)

    def _meats(self, positions: Sequence[int]) -> Floats:
        if len(positions) == 1:
            return self.meat[positions[0]][None, None]
        if self.all_meats is not None:
            return self.all_meats[np.ix_(positions, positions)]
        with own_threads(self.model.n_jobs):
            return self.method.joint_meats(self, positions)

    def products(
        self,
        positions: Sequence[int],
        scores: Callable[[int], Floats | None],
        smoothed: Callable[[Floats], Floats] = np.asarray,
    ) -> Floats:
        """For each pair of the quantiles, one's `smoothed` scores times the other's. As many as
        memory allows are stacked into one product."""
        k, count = len(self.whitener), len(positions)
        size = max(_NUMBERS_STACKED // (k * (self.n_clusters or self.model.nobs)), 1)
        batches = [range(count)[at : at + size] for at in range(0, count, size)]

        def stacked(batch: range) -> tuple[list[int], Floats]:
            found = {at: own for at in batch if (own := scores(positions[at])) is not None}
            return list(found), np.vstack(list(found.values()) or [np.empty((0, 0))])

        meats = np.zeros((count, count, k, k))
        for number, batch in enumerate(batches):
            first, own = stacked(batch)
            left = smoothed(own)
            for second, right in chain([(first, own)], map(stacked, batches[:number])):
                if first and second:
                    blocks = np.dot(left, right.T).reshape(len(first), k, len(second), k)
                    meats[np.ix_(second, first)] = blocks.transpose(2, 0, 3, 1)
                    meats[np.ix_(first, second)] = blocks.transpose(0, 2, 1, 3)
        return meats
