"""Each row's influence on quantiles via moments. docs/methods.md has the formulas.

The published ones take every row to have the mean scale, and the same chance of a positive
residual. The full ones assume neither.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from formulaq._types import Floats
from formulaq.doubts import doubt
from formulaq.quantile.inference import leverage
from formulaq.quantile.solver.moments import LocationScale

# The published errors are kept, so that tables replicate, while the full ones are within this.
_LEAST_RATIO, _MOST_RATIO = 0.8, 1.1
# A fitted scale under this share of the mean is mostly noise, and counts as that much.
_LEAST_SCALE = 0.1


class Influence(NamedTuple):
    values: Floats  # working coefficients x rows
    sums: Floats  # terms x clusters, or else rows

    @property
    def errors(self) -> Floats:
        return np.linalg.norm(self.sums, axis=1)

    @property
    def term_df(self) -> Floats:
        """Satterthwaite's. These influences are unbounded, so a few may make up a variance."""
        largest = np.maximum(np.abs(self.sums).max(axis=1, keepdims=True), 1e-300)
        squares = (self.sums / largest) ** 2
        variances = squares.shape[1] * squares.var(axis=1)
        return np.maximum(2 * squares.sum(axis=1) ** 2 / np.maximum(variances, 1e-30), 1.0)


class Influences:
    def __init__(self, fit: LocationScale, terms: Floats, clustered: bool) -> None:
        self.fit, self.terms, self.clustered = fit, terms, clustered
        regression, r = fit.regression, fit.location.residuals
        self.shares = regression.block.weights / regression.block.weights.sum()
        signs = 2 * ((r >= 0) - self.shares @ (r >= 0))
        # |r|, as it moves with an error in the location of all rows.
        self.excess = r * signs - fit.scales
        self.location = regression.influence(r)
        self.scale = regression.influence(self.excess)
        # Where the signs depend on the terms, an error in the slopes moves |r| too.
        self.scale_by_slopes = -(regression.influence(signs) @ regression.within.T) @ self.location

    def on_location(self) -> Influence:
        return self._summed(self.location)

    def on_scale(self) -> Influence:
        return self._chosen(self.scale, self.scale + self.scale_by_slopes, None)

    def on_quantile(self, tau: float, q: float, sparsity: float) -> Influence:
        """On the coefficients at tau, where u has the quantile q."""
        fit, inverse_scales = self.fit, self._inverse_scales
        by_signs = (tau - (fit.standardised <= q)) * fit.informative * sparsity
        by_moments = fit.location.residuals + q * self.excess
        published_q = (by_signs - by_moments / (self.shares @ fit.scales)) * self.shares
        full_q = (by_signs - by_moments * inverse_scales) * self.shares
        mean_x = fit.regression.within @ (inverse_scales * self.shares)
        full_q -= q * mean_x @ self.scale_by_slopes
        at_known_q = self.location + q * self.scale
        published = at_known_q + np.outer(fit.scale.coef, published_q)
        full = at_known_q + q * self.scale_by_slopes + np.outer(fit.scale.coef, full_q)
        return self._chosen(published, full, tau)

    @cached_property
    def _inverse_scales(self) -> Floats:
        """How far an error in each row's location moves the mean of u: 1 / scale, as the terms
        and effects fit it."""
        scales = self.fit.scales
        inverse = 1 / np.maximum(scales, _LEAST_SCALE * (self.shares @ scales))
        return inverse - self.fit.regression.fit(inverse).residuals

    def _summed(self, values: Floats) -> Influence:
        sums, block = self.terms @ values, self.fit.regression.block
        return Influence(values, leverage.cluster_sums(block, sums) if self.clustered else sums)

    def _chosen(self, published: Floats, full: Floats, tau: float | None) -> Influence:
        usual, fuller = self._summed(published), self._summed(full)
        low, high = _LEAST_RATIO * usual.errors, _MOST_RATIO * usual.errors
        if ((low <= fuller.errors) & (fuller.errors <= high)).all():
            return usual
        errors = "The errors" if tau else "The scale's errors"
        text = (
            f"{errors} allow for residuals whose spread or skew varies much. Those of Stata's "
            "mmqreg do not, and would differ."
        )
        doubt(text, None, tau=tau)
        return fuller
