"""A design as the interior point method sees it: dense, sparse, or with absorbed effects."""

from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

import numpy as np

from formulaq._types import Floats
from formulaq.rows import Block, effects, weighted_gram
from formulaq.rows.sweep import SparseColumns, Sweep

Solver = Callable[[Floats], Floats]


class Columns(Protocol):
    """A design, with its response, its positive weights and the linear term c."""

    y: Floats
    w: Floats
    linear_term: Floats

    def coef(self, b: Floats) -> Floats:
        """In the problem's working coordinates."""

    def fitted(self, b: Floats) -> Floats: ...

    def transposed(self, values: Floats) -> Floats: ...

    def normal_solver(self, W: Floats, accuracy: float) -> Solver:
        """A function that solves X'WX b = rhs, to at least that relative accuracy."""


class WhitenedColumns:
    """A `rough` run is only a start, and may form X'WX in single precision."""

    def __init__(self, block: Block, linear_term: Floats, whitener: Floats, rough: bool) -> None:
        self.T, self.X, self.y, self.w = whitener, whitener.T @ block.X, block.y, block.weights
        self.linear_term, self.rough = linear_term @ whitener, rough
        self.single = self.X.astype(np.float32) if rough else self.X

    def coef(self, b: Floats) -> Floats:
        return self.T @ b

    def fitted(self, b: Floats) -> Floats:
        return np.dot(b, self.X)

    def transposed(self, values: Floats) -> Floats:
        return np.dot(self.X, values)

    def normal_solver(self, W: Floats, accuracy: float) -> Solver:
        if self.rough and accuracy > 1e-8:
            part = self.single * np.sqrt(W / W.max()).astype(np.float32)
            with suppress(np.linalg.LinAlgError):
                return symmetric_solver(np.dot(part, part.T).astype(float) * W.max())
        return symmetric_solver(weighted_gram(self.X, W))


class SparseTerms:
    def __init__(self, block: Block, linear_term: Floats) -> None:
        self.columns = SparseColumns.of(block.X.T)
        self.y, self.w, self.linear_term = block.y, block.weights, linear_term

    def coef(self, b: Floats) -> Floats:
        return b

    def fitted(self, b: Floats) -> Floats:
        return self.columns.times(b)

    def transposed(self, values: Floats) -> Floats:
        return self.columns.transposed(values)

    def normal_solver(self, W: Floats, accuracy: float) -> Solver:
        return Sweep(self.columns, W, accuracy).solve


class AbsorbedColumns:
    """A coefficient vector is the slopes, then the effects."""

    def __init__(self, block: Block, linear_term: Floats, on_effects: Floats | float = 0.0) -> None:
        self.X, self.y, self.w = block.X, block.y, block.weights
        self.dummies, self.k = effects.dummies_of(block), len(block.X)
        self.linear_term = np.append(linear_term, np.full(self.dummies.width, on_effects))

    def coef(self, b: Floats) -> Floats:
        return b[: self.k]

    def fitted(self, b: Floats) -> Floats:
        return np.dot(b[: self.k], self.X) + self.dummies.times(b[self.k :])

    def transposed(self, values: Floats) -> Floats:
        return np.append(np.dot(self.X, values), self.dummies.transposed(values))

    def normal_solver(self, W: Floats, accuracy: float) -> Solver:
        sweep = Sweep(self.dummies, W, accuracy)
        means, within = sweep.regress(self.X)
        solve = symmetric_solver(weighted_gram(within, W))

        def solution(rhs: Floats) -> Floats:
            for_slopes, for_effects = rhs[: self.k], rhs[self.k :]
            slopes = solve(for_slopes - means @ for_effects)
            return np.append(slopes, sweep.solve(for_effects) - slopes @ means)

        return solution


def symmetric_solver(matrix: Floats) -> Solver:
    """Near a degenerate optimum the matrix is singular to rounding, which a ridge absorbs."""
    from scipy.linalg.lapack import dpotrf, dpotrs

    for ridge in (0.0, 1e-14, 1e-11):
        L, failed = dpotrf(matrix + np.diag(ridge * matrix.diagonal()), lower=True, clean=False)
        if not failed and np.isfinite(L).all():
            return lambda rhs: dpotrs(L, rhs, lower=True)[0]
    raise np.linalg.LinAlgError
