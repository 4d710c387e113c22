"""The estimating equations of M-, S- and MM-estimators, and their sums over the rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from formulaq._types import Floats
from formulaq.covariance.ellipsoid import Ellipsoid
from formulaq.rows import Block, weighted_gram

Function = Callable[[Floats], Floats]
# Weights that grow without bound at the centre are held at their value for this distance.
NEAREST = 1e-8


@dataclass(frozen=True)
class Equations:
    """sum w(r) z = 0, sum u(r) zz' proportional to I, and a rule for the size of z:

    "n", "weights"  the constant of proportion is n, or sum u(r)
    "median"        the median distance is that of the normal distribution
    "S"             the bisquare loss with radius `radius` averages one half
    "held"          the determinant stays as it started
    """

    u: Function
    w: Function
    du: Function | None
    dw: Function | None
    size: str
    radius: float = math.inf


def bisquare_loss(r: Floats, radius: float) -> Floats:
    inside = 1 - np.minimum(r / radius, 1) ** 2
    return 1 - inside * inside * inside


class Sums(NamedTuple):
    scatter: Floats  # of u zz'
    wz: Floats  # of w z
    n: float
    u: float
    w: float
    wr: float
    # Of w'r, u'r and u'r³, where there are derivatives.
    dw_r: float
    du_r: float
    du_r3: float
    loss: float
    weight_change: float  # the largest in any u, since the last ellipsoid


def sums(block: Block, ellipsoid: Ellipsoid, equations: Equations, last: Ellipsoid | None) -> Sums:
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
        change, block.derived["u"] = _change(block, u, equations, last), u
        scatter, wz = weighted_gram(Z, block.weighted(u)), np.dot(Z, w)
    totals = float(count.sum()), float(count @ u), float(w.sum()), float(w @ r)
    return Sums(scatter, wz, *totals, dw_r, du_r, du_r3, loss, change)


def weight_change(
    block: Block, ellipsoid: Ellipsoid, equations: Equations, last: Ellipsoid
) -> float:
    """The largest change in any u since the last sums, for a third of their cost."""
    return _change(block, equations.u(ellipsoid.distances(block.X)), equations, last)


def _change(block: Block, u: Floats, equations: Equations, last: Ellipsoid | None) -> float:
    if last is None:
        return 0.0
    # A block in memory keeps its weights from the last sums. One from Dask is made afresh.
    before = block.derived["u"] if "u" in block.derived else equations.u(last.distances(block.X))
    return float(np.max(np.abs(u - before) / np.maximum(u, 1), initial=0.0))


def merge_sums(parts: list[Sums]) -> Sums:
    *columns, changes = zip(*parts)
    return Sums._make([*map(sum, columns), max(changes)])
