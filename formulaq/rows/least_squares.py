"""Least squares on dense columns and absorbed effects, in memory."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from formulaq._types import Floats
from formulaq.errors import DataError
from formulaq.rows import effects
from formulaq.rows.block import Block
from formulaq.rows.products import weighted_gram
from formulaq.rows.rank import cholesky_whitener
from formulaq.rows.sparse import dense


def residuals(values: Floats, regressors: Floats, w: Floats) -> Floats:
    """Of one variable, or of each in a matrix. The regressors may be collinear, or none."""
    if not len(regressors):
        return values.copy()
    root = np.sqrt(w)
    regressors = regressors / np.maximum(np.sqrt(regressors**2 @ w), 1e-300)[:, None]
    return values - np.linalg.lstsq((regressors * root).T, (values * root).T)[0].T @ regressors


class Fit(NamedTuple):
    coef: Floats
    effects: Floats | None
    residuals: Floats


class Regression:
    """Weighted least squares of any variable on a block's columns and absorbed effects."""

    def __init__(self, block: Block) -> None:
        self.block, self.within = block, dense(block.X)
        self.sweep = None if block.groups is None else effects.own_sweep(block)
        if self.sweep:
            self.means, self.within = self.sweep.regress(self.within)
        gram = weighted_gram(self.within, block.weights)
        root = cholesky_whitener(gram, 1e7)
        lengths = dense(block.X) ** 2 @ block.weights if self.sweep else gram.diagonal()
        if root is None or (gram.diagonal() <= 1e-20 * lengths).any():
            raise np.linalg.LinAlgError
        self.inverse_gram = root @ root.T

    def coef(self, values: Floats) -> Floats:
        return self.inverse_gram @ np.dot(self.within, self.block.weighted(values))

    def fit(self, values: Floats, coef: Floats | None = None) -> Fit:
        """If `coef` is given, only the effects are fitted."""
        coef = self.coef(values) if coef is None else coef
        r = values - np.dot(coef, self.within)
        if not self.sweep:
            return Fit(coef, None, r)
        own = self.sweep.coef(values)
        return Fit(coef, own - coef @ self.means, r - self.sweep.columns.times(own))

    def rebuilt(self, values: Floats, coef: Floats, effects: Floats | None) -> Fit:
        """A fit whose coefficients are known."""
        r = values - coef @ self.block.X
        if self.sweep and effects is not None:
            r -= self.sweep.columns.times(effects)
        return Fit(coef, effects, r)

    @cached_property
    def _directions(self) -> Floats:
        return self.inverse_gram @ self.within

    def influence(self, r: Floats) -> Floats:
        """How far each row's residual r moves the coefficients."""
        return self._directions * self.block.weighted(r)


def regression_of(block: Block) -> Regression:
    """The block's own, made once."""
    try:
        return block.once("regression", block.w, Regression)
    except np.linalg.LinAlgError:
        raise DataError("The terms are too nearly collinear under these weights.") from None
