"""Each row's density at its fitted quantile, the f in H = sum f x x', and its bandwidth."""

import math
from dataclasses import dataclass

import numpy as np

from formulaq._distributions import NORMAL
from formulaq._types import Floats
from formulaq.quantile.solver import Solution
from formulaq.rows import Block
from formulaq.rows.effects import centred
from formulaq.rows.order import effective_count, robust_scale


@dataclass(frozen=True)
class Density:
    """`kind` is "constant", "gaussian", "uniform" or "quotient"."""

    kind: str
    solution: Solution
    width: float
    spacing: Solution | None = None  # for "quotient": the fit at tau + h less that at tau - h

    def at(self, block: Block, r: Floats) -> Floats:
        """The density of the weighted residual, from the unweighted one."""
        r = block.weighted(r)
        if self.kind == "gaussian":
            with np.errstate(over="ignore"):
                return np.exp(-0.5 * (r / self.width) ** 2) / (self.width * math.sqrt(2 * math.pi))
        if self.kind == "uniform":
            return (np.abs(r) < self.width) / (2 * self.width)
        if self.spacing is None:
            return np.full(len(r), 1 / self.width)
        distance = self.spacing.fitted(block)
        apart = (distance > self.solution.zero) & (block.weights > 1e-150)  # or f overflows
        return np.divide(self.width, block.weighted(distance), np.zeros(len(r)), where=apart)


def hall_sheather(tau: float, n: float, alpha: float) -> float:
    z, critical = NORMAL.inv_cdf(tau), NORMAL.inv_cdf(1 - alpha / 2)
    return (critical**2 * 1.5 * NORMAL.pdf(z) ** 2 / (2 * z**2 + 1) / n) ** (1 / 3)


def bofinger(tau: float, n: float) -> float:
    z = NORMAL.inv_cdf(tau)
    return (4.5 * NORMAL.pdf(z) ** 4 / (2 * z**2 + 1) ** 2 / n) ** (1 / 5)


def silverman(x: Floats, w: Floats | None, normal_range: float = 1.349) -> float:
    return 0.9 * robust_scale(x, w, normal_range) * effective_count(x, w) ** -0.2


def within_groups(block: Block, f: Floats) -> Floats:
    """The columns about their fit on the absorbed effects, under weights f w². A group whose f
    are all zero falls back on w²."""
    if block.groups is None:
        return block.X
    floor = 1e-10 * np.median(f[f > 0]) if f.any() else 1.0
    return centred(block, np.maximum(f, floor) * block.weights**2)
