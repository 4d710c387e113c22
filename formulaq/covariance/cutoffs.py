"""Outlier cutoffs: chi-square's, or ones that keep their level in small samples.

A distance d is scored by d^(2/3), which is nearly normal. An estimator's null law is its
*excess*: how far, at some levels, the arcsinh of that score lies above that of chi-square.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from formulaq._distributions import NORMAL, chi2_above
from formulaq._types import Bools, Floats
from formulaq.covariance.ellipsoid import Ellipsoid
from formulaq.covariance.gaps import Gaps
from formulaq.covariance.scales import MAD_OF_NORMAL
from formulaq.rows.order import weighted_median

OUTLIER_SHARE = 0.025
LEVELS = np.array([0.9, 0.5, 0.25, 0.1, 0.05, 0.025, 0.01, 0.002])
_NORMAL_SCORES = np.array([-NORMAL.inv_cdf(level) for level in LEVELS])


class Yardstick(NamedTuple):
    """The centre and spread of d^(2/3) among clean rows: numbers, or arrays by row."""

    centre: Any
    spread: Any

    @classmethod
    def of_chi2(cls, df: Any) -> Self:
        """Wilson and Hilferty's."""
        return cls(np.cbrt(df) * (1 - 2 / (9 * df)), np.cbrt(df) * np.sqrt(2 / (9 * df)))

    @classmethod
    def of_distances(cls, distances: Floats, w: Floats | None = None) -> Self:
        roots = distances ** (2 / 3)
        centre = weighted_median(roots, w)
        deviations = np.abs(roots - centre)
        return cls(centre, weighted_median(deviations, w) / MAD_OF_NORMAL or deviations.mean())

    def scores(self, distances: Floats) -> Floats:
        return (distances ** (2 / 3) - self.centre) / self.spread


def _chi2_scores(alpha: Any, df: Any) -> Floats:
    return Yardstick.of_chi2(df).scores(np.sqrt(chi2_above(alpha, df)))


def excess_of(scores: Floats, df: int) -> Floats:
    """From the scores of clean rows."""
    return np.arcsinh(np.quantile(scores, 1 - LEVELS)) - np.arcsinh(_chi2_scores(LEVELS, df))


def _calibrated_cutoff(alpha: float, df: Any, excess: Floats, yardstick: Yardstick | None) -> Any:
    score = -NORMAL.inv_cdf(alpha)
    # Beyond the last level, the excess goes on as it did from 2.5% to there.
    slope = (excess[-1] - excess[-3]) / (_NORMAL_SCORES[-1] - _NORMAL_SCORES[-3])
    here = np.interp(score, _NORMAL_SCORES, excess)
    here += max(slope, 0.0) * max(score - _NORMAL_SCORES[-1], 0.0)
    centre, spread = yardstick or Yardstick.of_chi2(df)
    root = centre + spread * np.sinh(np.arcsinh(_chi2_scores(alpha, df)) + here)
    return np.maximum(root, 0.0) ** 1.5


@dataclass(frozen=True)
class OutlierRule:
    ellipsoid: Ellipsoid
    keeps_gaps: bool
    alpha: float = OUTLIER_SHARE
    excess: Floats | None = None  # of a calibrated rule
    yardstick: Yardstick | None = None

    def distances(self, X: Floats) -> Floats:
        return Gaps(X).distances(self.ellipsoid) if self.keeps_gaps else self.ellipsoid.distances(X)

    def cutoff(self, n_missing: Any = 0) -> Any:
        """The distance that a share alpha of normal rows exceed."""
        df = np.maximum(len(self.ellipsoid.A) - self.ellipsoid.n_relations - n_missing, 1)
        if self.excess is None:
            return np.sqrt(chi2_above(self.alpha, df))
        return _calibrated_cutoff(self.alpha, df, self.excess, self.yardstick)

    def flags(self, X: Floats) -> Bools:
        if not self.keeps_gaps:
            return self.distances(X) > self.cutoff()
        by_gaps = self.cutoff(np.arange(len(X) + 1))
        return self.distances(X) > by_gaps[np.isnan(X).sum(axis=0)]
