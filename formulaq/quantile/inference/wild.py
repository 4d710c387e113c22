"""The responses of the wild bootstrap: Feng, He and Hu's scheme, with smoothed residuals."""

import numpy as np

from formulaq._types import Floats
from formulaq.quantile.inference.context import Context
from formulaq.quantile.inference.sandwich import within_groups
from formulaq.quantile.solver.records import Solution
from formulaq.rows.block import Block
from formulaq.rows.products import weighted_gram, whitened_lengths
from formulaq.rows.rank import cholesky_whitener


class WildResponses:
    """Each row keeps the size of its residual, and falls below the plane with probability tau.

    The draws' spread rests on the few residuals nearest to zero, which the fit has drawn in and
    which are noisy. So each is first moved to where it would be had its row been left out, and
    then blurred by a bandwidth. Without that, the intervals are too narrow.
    """

    def __init__(self, context: Context, block: Block, solution: Solution) -> None:
        tau, plane = solution.tau, context.plane(solution)
        self.tau, self.fitted = tau, plane.fitted(block)
        r = np.where(plane.residuals(block)[1], 0.0, block.y - self.fitted)
        h = min(context.bandwidth(tau), 0.9 * min(tau, 1 - tau))
        low, high = np.quantile(r[block.weights > 0], [tau - h, tau + h])
        self.blur = (high - low) / 2
        self.centres = r + _influence(block, r, self.blur) * (tau - (r < 0)) if self.blur else r

    def draw(self, uniform: Floats, normal: Floats) -> Floats:
        sizes = np.abs(self.centres + self.blur * normal)
        return self.fitted + sizes * 2 * ((uniform >= self.tau) - self.tau)


def _influence(block: Block, r: Floats, width: float) -> Floats:
    """How far a unit of a row's score moves its own fit: w x'H⁻¹x, under a Gaussian kernel."""
    f = np.exp(-0.5 * np.minimum(np.abs(r / width), 30) ** 2) / (width * np.sqrt(2 * np.pi))
    X, masses = within_groups(block, f / np.maximum(block.weights, 1e-300)), block.weighted(f)
    whitener = cholesky_whitener(weighted_gram(X, masses), 1e7)
    influence = np.zeros(len(r)) if whitener is None else whitened_lengths(X, whitener.T) ** 2
    if block.groups is not None:
        influence += 1 / np.maximum(np.bincount(block.groups, masses), 1e-300)[block.groups]
    # A row with no neighbour near the plane would otherwise be sent arbitrarily far.
    return np.minimum(block.weighted(influence), np.abs(r) + 10 * width)
