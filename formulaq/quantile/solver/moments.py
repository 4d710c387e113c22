"""Machado and Santos Silva's model: y = x'b + a + (x'g + d) u, with fixed effects a and d."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from formulaq._types import Bools, Floats, Ints
from formulaq.quantile.solver.origins import Runs
from formulaq.rows import Block
from formulaq.rows.least_squares import Fit, Regression
from formulaq.rows.order import weighted_quantiles


@dataclass(frozen=True)
class LocationScale:
    regression: Regression
    location: Fit  # of y
    scale: Fit  # of the sizes of its residuals

    @classmethod
    def of(cls, regression: Regression) -> Self:
        location = regression.fit(regression.block.y)
        return cls(regression, location, regression.fit(np.abs(location.residuals)))

    @cached_property
    def scales(self) -> Floats:
        return np.abs(self.location.residuals) - self.scale.residuals

    @cached_property
    def standardised(self) -> Floats:
        """u; 0 in a group that is fitted exactly, which `informative` leaves out."""
        return np.divide(
            self.location.residuals, self.scales, np.zeros(len(self.scales)), where=self.informative
        )

    @cached_property
    def informative(self) -> Bools:
        return np.abs(self.scales) > 1e-9 * np.median(np.abs(self.scales))

    def quantiles(self, taus: list[float] | Floats) -> Floats:
        w, rows = self.regression.block.w, self.informative
        if not rows.any():
            raise np.linalg.LinAlgError
        return weighted_quantiles(self.standardised[rows], None if w is None else w[rows], taus)


def without_singletons(groups: Ints | None, rows: Bools) -> Bools:
    """A row that is alone in a level is fitted exactly. Leaving it out can leave another alone."""
    while groups is not None:
        alone = np.bincount(groups[:, rows].ravel(), minlength=groups.max() + 1) == 1
        if not alone.any():
            break
        rows = rows & ~alone[groups].any(axis=0)
    return rows


def on_rows(block: Block, w: Floats) -> LocationScale:
    """Under other weights. Raises LinAlgError if the rows that have any do not identify it."""
    rows = np.flatnonzero(without_singletons(block.groups, w > 0))
    if len(rows) <= block.X.shape[0]:
        raise np.linalg.LinAlgError
    return LocationScale.of(Regression(replace(block, w=w).select(rows)))


def jackknifed(
    whole: LocationScale, block: Block, w: Floats, halves: list[Bools], taus: list[float]
) -> tuple[Floats, Floats]:
    """Dhaene and Jochmans's correction of the scale's coefficients and of u's quantiles."""
    sizes, fits = [w @ half for half in halves], [on_rows(block, w * half) for half in halves]
    scale = np.average([fit.scale.coef for fit in fits], axis=0, weights=sizes)
    quantiles = np.average([fit.quantiles(taus) for fit in fits], axis=0, weights=sizes)
    return 2 * whole.scale.coef - scale, 2 * whole.quantiles(taus) - quantiles


def halves_in_time(units: Ints, times: Ints) -> list[Bools]:
    """The early and late rows of each unit. Where a count is odd, both ways to cut it."""
    by_time = np.argsort(times, kind="stable")
    runs = Runs(units[by_time])
    places, lengths = np.empty((2, len(units)), dtype=np.intp)
    rows = by_time[runs.order]
    places[rows] = np.arange(len(units)) - runs.starts.repeat(runs.counts)
    lengths[rows] = runs.counts.repeat(runs.counts)
    cuts = [lengths // 2, (lengths + 1) // 2] if (lengths % 2).any() else [lengths // 2]
    return [half for cut in cuts for half in (places < cut, places >= cut)]
