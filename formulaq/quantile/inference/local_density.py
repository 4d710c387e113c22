"""Each row's density at its fitted quantile, for cov_type="robust". The steps are those of
docs/methods.md."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from formulaq._types import Bools, Floats, Ints
from formulaq.quantile.inference import leverage
from formulaq.quantile.inference.density import hall_sheather
from formulaq.quantile.inference.leverage import LeastSquares
from formulaq.quantile.solver import Solution
from formulaq.rows import Block, Task, effects, scan

# Standardised residuals are counted in fixed bins of their log size, so that any split of the
# rows finds the same window: first the negative ones, then the positive ones, then the zeros.
_BINS, _BINS_PER_UNIT = 768, 16
_BIN_OF_ONE = (_BINS + 1) / 2
# The fitted log spread stays this near its mean, also where it is extrapolated.
_LOG_SPREAD_RANGE = 12.0
# What the model of the spread is worth, in rows of the window for each direction of the design.
_PRIOR_ROWS = 4.0


def reliance(leverages: Floats, share: float, r: Floats) -> Floats:
    """How far each row relies on a model, and not on rows like it. Of its 1 / leverage peers, a
    `share` give evidence. A row on the plane was put there by the fit, and gives none."""
    relies = (r == 0).astype(float)
    # Under 2% counts as nothing, which spares large data the work on most rows.
    rows = np.flatnonzero((leverages > share / (49 * _PRIOR_ROWS)) & (r != 0))
    prior = _PRIOR_ROWS * leverages[rows]
    relies[rows] = np.maximum(prior / (prior + share) - 0.02, 0.0) / 0.98
    return relies


@dataclass(frozen=True)
class Spread:
    """Step 1: the least squares fit of log |r|. A row on the plane counts as average."""

    solution: Solution
    mean: float
    coef: Floats

    def standardise(self, block: Block) -> tuple[Floats, Floats, Ints]:
        """The residuals, their log spread about its mean, and the bin of each."""
        r, logs = block.once("log sizes", self.solution, partial(_log_sizes, self.solution))
        fitted = self.coef @ leverage.columns(block)
        if block.groups is not None:
            fitted += effects.own_sweep(block).fitted((logs - self.mean) * (r != 0))
        log_spread = fitted.clip(-_LOG_SPREAD_RANGE, _LOG_SPREAD_RANGE)
        places = (logs - log_spread + (_BIN_OF_ONE / _BINS_PER_UNIT - self.mean)) * _BINS_PER_UNIT
        bins = places.clip(0, _BINS - 1).astype(np.intp) + _BINS * (r > 0)
        bins[r == 0] = 2 * _BINS
        return r, log_spread, bins


@dataclass(frozen=True)
class LocalDensity:
    spread: Spread
    least_squares: LeastSquares
    in_window: Bools  # by bin
    width: float  # of the window, in standardised residuals
    share: float  # of the weight off the plane that lies in it
    rows_in_window: float  # effective ones
    on_plane: int

    def at(self, block: Block) -> tuple[Floats, Floats, Floats]:
        """Step 3: the residuals, and the two parts of each row's density. One is its own, from
        whether it lies in the window, and the other is pooled from all rows."""
        return block.once("density", self, self._at)

    def _at(self, block: Block) -> tuple[Floats, Floats, Floats]:
        r, log_spread, bins = block.once("bins", self.spread, self.spread.standardise)
        pooled = reliance(self.least_squares.leverage(block), self.share, r)
        inside, own = self.in_window[bins], np.zeros(len(r))
        rows = np.flatnonzero(inside | (pooled > 0))
        height = np.exp(-self.spread.mean - log_spread[rows]) / self.width
        own[rows] = (1 - pooled[rows]) * inside[rows] * height
        pooled[rows] *= self.share * height
        return r, own, pooled


def local_density(solution: Solution, least_squares: LeastSquares) -> Task[LocalDensity | None]:
    """None if no row lies off the plane."""
    moments, totals, on_plane = yield from scan(_log_moments, solution)
    if not totals[1] > 0:
        return None
    mean = float(totals[0] / totals[1])
    spread = Spread(solution, mean, least_squares.solve(moments[0] - mean * moments[1]))
    masses, squares = yield from scan(_histogram, spread)
    in_window, width = _window(solution.tau, masses, masses.sum() ** 2 / squares.sum())
    inside = float(masses @ in_window)
    share, count = inside / totals[1], inside / max(float(squares @ in_window) / inside, 1e-300)
    return LocalDensity(spread, least_squares, in_window, width, share, count, on_plane)


def _window(tau: float, masses: Floats, effective_rows: float) -> tuple[Bools, float]:
    """Step 2: the bins that hold a share h of the weight on either side, and their width."""
    below, above = masses[: 2 * _BINS].reshape(2, _BINS).cumsum(axis=1)
    off_plane, on_plane = float(below[-1] + above[-1]), float(masses[-1])
    h = min(0.9 * hall_sheather(tau, effective_rows, 0.05), 0.45 * min(tau, 1 - tau))
    # Centred on tau, where the plane sits to one side of it, as it does in short groups.
    shift = tau - (below[-1] + on_plane / 2) / (off_plane + on_plane)
    shift = min(max(shift, -h / 2), h / 2)
    in_window, width = np.zeros(len(masses), dtype=bool), 0.0
    for start, side, share in ((0, below, h - shift), (_BINS, above, h + shift)):
        if side[-1] > 0:
            wanted = min(share * off_plane, 0.75 * side[-1])
            count = int(side.searchsorted(wanted * (1 - 1e-9))) + 1
            in_window[start : start + count] = True
            width += math.exp((count - _BIN_OF_ONE) / _BINS_PER_UNIT)
    return in_window, width


def _log_sizes(solution: Solution, block: Block) -> tuple[Floats, Floats]:
    """The residuals, and the logs of their sizes, which are 0 for a row on the plane."""
    r = solution.residuals(block)
    return r, np.log(np.abs(r) + (r == 0))


def _log_moments(block: Block, solution: Solution) -> tuple[Floats, Floats, int]:
    r, logs = block.once("log sizes", solution, partial(_log_sizes, solution))
    values = block.weighted(np.array([logs, r != 0]))
    on_plane = int(np.count_nonzero(block.weighted(r == 0)))
    return values @ leverage.columns(block).T, values.sum(axis=1), on_plane


def _histogram(block: Block, spread: Spread) -> tuple[Floats, Floats]:
    """The weights in each bin, and their squares."""
    bins, size = block.once("bins", spread, spread.standardise)[2], 2 * _BINS + 1
    masses = np.bincount(bins, block.w, size).astype(float)
    return masses, masses if block.w is None else np.bincount(bins, block.w**2, size)
