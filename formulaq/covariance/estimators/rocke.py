"""Rocke's S-estimator, tuned as by Maronna and Yohai.

In many columns the distances of clean rows lie in a thin shell. Only rows in that shell get a
weight, so a cluster is ignored as soon as it leaves it, whether outwards or inwards.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from formulaq._distributions import chi2_above
from formulaq._types import Floats
from formulaq.covariance import starts
from formulaq.covariance.ellipsoid import Ellipsoid
from formulaq.covariance.estimators.base import Estimate, Estimator
from formulaq.covariance.iteration import Collapsed
from formulaq.covariance.normal import rising_root
from formulaq.covariance.options import CovarianceOptions
from formulaq.covariance.screening import Observations
from formulaq.doubts import doubt
from formulaq.rows import Block, weighted_gram, whole
from formulaq.rows.order import weighted_median

_HALVINGS = 10
# An axis this much shorter than its columns' spread has collapsed on to tied rows.
_COLLAPSE = 1e9


@dataclass(frozen=True)
class Rocke(Estimator):
    """Rocke's S-estimator, for outliers in ten columns or more.

    Examples
    --------
    >>> import formulaq as fq
    >>> import numpy as np
    >>> data = np.random.default_rng(0).normal(size=(200, 20))
    >>> data[:40, 0] += 12
    >>> bool(fq.robust_cov(data, method=fq.Rocke()).outliers()[:40].all())
    True
    """

    name, calibrates = "rocke", True
    options_used = ("max_iter", "tol", "start_location", "start_a")

    def rows_needed(self, m: int) -> int:
        return 2 * m + 2

    def estimate(
        self, data: Observations, divisor: str, normal: bool, options: CovarianceOptions
    ) -> Estimate:
        return starts.from_best_start(data, options, partial(self._fit, data, options))

    def _fit(self, data: Observations, options: CovarianceOptions, start: Ellipsoid) -> Estimate:
        block, m = whole(data.rows), len(data.names)
        shell = _Shell.around(block, start)
        current, n_iter, converged = shell.measured(start), 0, False
        while n_iter < options.max_iter and not converged:
            better = shell.improved(current)
            converged = better.scale >= (1 - options.tol) * current.scale
            current, n_iter = better, n_iter + 1
            data.advance(1)
            if np.abs(current.ellipsoid.A * data.scales).max() > _COLLAPSE * current.scale**0.5:
                raise Collapsed
        size = math.sqrt(weighted_median(current.squares, block.w) / chi2_above(0.5, m))
        doubt(
            "This method bears up to 50% of outliers. Many outliers inflate its scale."
            + " In under ten columns it is much less efficient than method='mm'." * (m < 10),
            None,
        )
        return Estimate(
            replace(current.ellipsoid, A=current.ellipsoid.A / size),
            f"Rocke (gamma={shell.gamma:.3g})",
            n_iter=n_iter,
            converged=converged,
            weights=lambda X: shell.weights(current.ellipsoid.distances(X) ** 2, current.scale),
        )


class _Iterate(NamedTuple):
    ellipsoid: Ellipsoid  # all have one determinant
    squares: Floats  # of the distances
    scale: float  # their M-scale, which is minimised


@dataclass(frozen=True)
class _Shell:
    """Rows have a weight if their squared distance is within a share gamma of the scale."""

    block: Block
    gamma: float

    @classmethod
    def around(cls, block: Block, start: Ellipsoid) -> "_Shell":
        m, n = len(block.X), block.weights.sum()
        alpha = min(0.00216 * m**-1.0078 * n**0.8156, 0.1)
        shell = cls(block, min(chi2_above(alpha, m) / m - 1, 1.0))
        while shell.gamma < 1:
            _, squares, scale = shell.measured(start)
            if block.weights @ (shell.weights(squares, scale) > 0) >= 2 * m:
                break
            shell = cls(block, min(1.1 * shell.gamma, 1.0))
        return shell

    def _offsets(self, squares: Floats, scale: float) -> Floats:
        return np.clip((squares / scale - 1) / self.gamma, -1, 1)

    def weights(self, squares: Floats, scale: float) -> Floats:
        return 1 - self._offsets(squares, scale) ** 2

    def measured(self, ellipsoid: Ellipsoid, guess: float | None = None) -> _Iterate:
        counts, squares = self.block.weights, ellipsoid.distances(self.block.X) ** 2
        target = (counts.sum() - len(ellipsoid.A)) / 2

        def shortfall(scale: float) -> float:
            u = self._offsets(squares, scale)
            return float(target - counts @ (0.5 + u * (3 - u * u) / 4))

        if not (scale := rising_root(shortfall, guess or len(ellipsoid.A))):
            raise Collapsed
        return _Iterate(ellipsoid, squares, scale)

    def improved(self, current: _Iterate) -> _Iterate:
        """A step to the weighted mean and shape, halved until the scale falls."""
        ellipsoid, m = current.ellipsoid, len(self.block.X)
        w = self.block.weighted(self.weights(current.squares, current.scale))
        if not w.any():
            raise Collapsed
        Z = ellipsoid.standardized(self.block.X)
        mean = Z @ w / w.sum()
        shape = weighted_gram(Z - mean[:, None], w)
        if not shape.trace() > 0:
            raise Collapsed
        shape *= m / shape.trace()
        for step in (1 - 1e-9) * 0.5 ** np.arange(_HALVINGS):
            root = np.linalg.cholesky((1 - step) * np.eye(m) + step * shape)
            root /= np.exp(np.log(root.diagonal()).mean())
            offset = ellipsoid.offset + np.linalg.solve(ellipsoid.A, step * mean)
            moved = replace(ellipsoid, offset=offset, A=np.tril(np.linalg.solve(root, ellipsoid.A)))
            if (candidate := self.measured(moved, current.scale)).scale < current.scale:
                return candidate
        return current
