"""One pass over the rows: the sums that a step of the iteration needs."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from formulaq._storage import stored_as
from formulaq._types import Floats
from formulaq.covariance.weights import Equations, bisquare_loss
from formulaq.rows.block import Block, joined

_NUMBERS_IN_A_TILE = 80_000


@stored_as("ellipsoid")
@dataclass(frozen=True)
class Ellipsoid:
    """z = A (x - origin - offset). The location is kept in two parts, so that data far from
    zero do not limit its precision."""

    origin: Floats
    offset: Floats
    A: Floats

    @property
    def location(self) -> Floats:
        return self.origin + self.offset

    def standardized(self, X: Floats) -> Floats:
        centred = X - self.origin[:, None]
        centred -= self.offset[:, None]
        return self.A @ centred

    def tiles(self, X: Floats, width: int = 0) -> Iterator[tuple[slice, Floats, Floats]]:
        """Rows, their z and their distance, in pieces that stay in cache."""
        size = max(256, _NUMBERS_IN_A_TILE // (width or len(X) + 4))
        for at in range(0, X.shape[1], size):
            rows = slice(at, at + size)
            Z = self.standardized(X[:, rows])
            yield rows, Z, np.sqrt(np.einsum("ji,ji->i", Z, Z))

    def distances(self, X: Floats) -> Floats:
        return joined([r for _, _, r in self.tiles(X)] or [np.empty(0)])


class Sums(NamedTuple):
    scatter: Floats  # of u zz'
    pull: Floats  # of w z
    n: float
    u: float
    w: float
    wr: float
    # Of w'r, u'r and u'r³, where there are derivatives.
    dw_r: float
    du_r: float
    du_r3: float
    loss: float
    weight_change: float  # the largest in any u, since the last pass over these rows


def sums(block: Block, ellipsoid: Ellipsoid, equations: Equations) -> Sums:
    m = len(block.X)
    scatter, pull, totals = np.zeros((m, m)), np.zeros(m), np.zeros(8)
    weights = np.empty(len(block))
    with np.errstate(all="ignore"):
        for rows, Z, r in ellipsoid.tiles(block.X):
            count = np.ones(len(r)) if block.w is None else block.w[rows]
            weights[rows] = u = equations.u(r)
            w = count * (u if equations.w is equations.u else equations.w(r))
            pull += np.dot(Z, w)
            Z *= np.sqrt(count * u)
            scatter += np.dot(Z, Z.T)
            totals[:4] += count.sum(), count @ u, w.sum(), w @ r
            if equations.size == "S":
                totals[7] += count @ bisquare_loss(r, equations.radius)
            elif equations.du and equations.dw and equations.size in ("n", "weights"):
                du_r = equations.du(r) * r * count
                dw_r = du_r if equations.dw is equations.du else equations.dw(r) * r * count
                totals[4:7] += dw_r.sum(), du_r.sum(), (du_r * r) @ r
        before, block.derived["u"] = block.derived.get("u", weights), weights
        change = float(np.max(np.abs(weights - before) / np.maximum(weights, 1)))
    return Sums(scatter, pull, *totals, change)  # type: ignore[call-arg]


def merge_sums(parts: list[Sums]) -> Sums:
    *columns, changes = zip(*parts)
    return Sums(*map(sum, columns), max(changes))  # type: ignore[call-arg,arg-type]
