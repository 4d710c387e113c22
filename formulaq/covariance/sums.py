"""One pass over the rows: the sums that a step of the iteration needs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from formulaq._storage import stored_as
from formulaq._types import Floats
from formulaq.covariance.weights import Equations, bisquare_loss
from formulaq.rows.block import Block
from formulaq.rows.products import weighted_gram, whitened_lengths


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

    def distances(self, X: Floats, Z: Floats | None = None) -> Floats:
        """The length of each row's z. The z themselves are written to Z, if that is given."""
        return whitened_lengths(X, self.A, (self.origin, self.offset), Z)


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
    count, Z = block.weights, np.empty(block.X.shape)
    dw_r = du_r = du_r3 = loss = 0.0
    with np.errstate(all="ignore"):
        r = ellipsoid.distances(block.X, Z)
        u = equations.u(r)
        w = block.weighted(u if equations.w is equations.u else equations.w(r))
        if equations.size == "S":
            loss = float(count @ bisquare_loss(r, equations.radius))
        elif equations.du and equations.dw and equations.size != "held":
            counted_r = block.weighted(r)
            slopes = equations.du(r) * counted_r
            du_r, du_r3 = float(slopes.sum()), float((slopes * r) @ r)
            dw_r = du_r if equations.dw is equations.du else float(equations.dw(r) @ counted_r)
        change, block.derived["u"] = _change(block, u), u
        scatter, pull = weighted_gram(Z, block.weighted(u)), np.dot(Z, w)
    totals = float(count.sum()), float(count @ u), float(w.sum()), float(w @ r)
    return Sums(scatter, pull, *totals, dw_r, du_r, du_r3, loss, change)


def weight_change(block: Block, ellipsoid: Ellipsoid, equations: Equations) -> float:
    """The largest change in any u since the last sums, for a third of their cost."""
    return _change(block, equations.u(ellipsoid.distances(block.X)))


def _change(block: Block, u: Floats) -> float:
    return float(np.max(np.abs(u - block.derived.get("u", u)) / np.maximum(u, 1)))


def merge_sums(parts: list[Sums]) -> Sums:
    *columns, changes = zip(*parts)
    return Sums._make([*map(sum, columns), max(changes)])
