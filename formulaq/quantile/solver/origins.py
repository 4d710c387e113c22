"""Takes the bulk of any absorbed effects out of the rows, before they are solved."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from formulaq._types import Floats, Ints
from formulaq.quantile.solver import pivot_kernel
from formulaq.rows import Block, effects
from formulaq.rows.effects import Identification

_ALL = slice(None)
_OF_GROUPS_ALONE = ("dummies", "sweep")  # among what a block derives


class Runs:
    """The rows of one factor, put in order of its levels."""

    def __init__(self, levels: Ints) -> None:
        counts = np.bincount(levels)
        # NumPy sorts 16-bit keys in linear time.
        self.order = np.argsort(levels.astype(np.min_scalar_type(len(counts))), kind="stable")
        self.levels = np.flatnonzero(counts)
        self.counts = counts[self.levels]
        self.ends = np.cumsum(self.counts)
        self.starts = self.ends - self.counts

    def quantile_rows(self, r: Floats, w: Floats, tau: float, some: Ints | slice = _ALL) -> Ints:
        """For values that are in this order, the row at each level's lowest tau-quantile."""
        rows = np.empty_like(self.starts[some])
        pivot_kernel.group_quantiles(r, w, self.starts[some], self.ends[some], tau, rows)
        return rows

    def quantiles(self, r: Floats, w: Floats, tau: float) -> Floats:
        """Of each level, for values in the order of the rows."""
        r = r[self.order]
        return r[self.quantile_rows(r, w[self.order], tau)]


class GroupOrigins(NamedTuple):
    """Effects for each column and for the response, to be taken from the rows.

    For the first factor a column's are one row of each group, which unlike a mean leaves exact
    zeros where it is constant within groups. The response's are medians, so that large effects
    do not set the scale. Further factors add the least squares fit of what that leaves.
    """

    X: Floats  # columns x levels
    y: Floats
    identification: Identification

    @property
    def n_groups(self) -> int:
        """The rank of the dummies."""
        return self.identification.rank

    @classmethod
    def of(cls, block: Block) -> Self:
        assert block.groups is not None
        width, block = int(block.groups.max()) + 1, block.without_zero_weights()
        groups, ones = block.groups, np.ones(len(block))
        assert groups is not None
        runs = Runs(groups[0])
        X, y = np.zeros((len(block.X), width)), np.zeros(width)
        X[:, runs.levels] = block.X[:, runs.order[runs.ends - 1]]
        y[runs.levels] = runs.quantiles(block.y, ones, 0.5)
        if len(groups) == 1:
            return cls(X, y, Identification(len(runs.levels)))
        sweep = effects.own_sweep(block) if block.w is None else effects.sweep_of(block, ones)
        known = slice(sweep.columns.width)
        for _ in range(2):  # the second leaves only rounding of a column that they absorb
            X[:, known] += sweep.regress(block.X - effects.summed(X, groups))[0]
        rest = block.y - y[groups[0]]
        coef = sweep.coef(rest)
        # Least squares spreads an outlier over all rows, so it must show that it helps.
        left = np.abs(rest - sweep.columns.times(coef))
        if np.quantile(left, 0.9) < 0.1 * np.quantile(np.abs(rest), 0.9):
            y[known] += coef
        return cls(X, y, effects.identify(groups, sweep, width))

    def block(self, block: Block) -> Block:
        assert block.groups is not None
        X, y = effects.summed(self.X, block.groups), effects.summed(self.y, block.groups)
        same = {name: own for name, own in block.derived.items() if name in _OF_GROUPS_ALONE}
        return replace(block, X=np.subtract(block.X, X, out=X), y=block.y - y, derived=same)
