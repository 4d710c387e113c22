"""The scores of Powell's estimator and of Peng and Huang's. docs/methods.md has their formulas."""

import numpy as np

from formulaq._types import Bools, Floats
from formulaq.quantile.inference.density import hall_sheather
from formulaq.quantile.inference.scores import Scores
from formulaq.quantile.solver.powell import CensoredRows
from formulaq.rows import Block, cholesky_whitener, weighted_gram
from formulaq.rows.order import effective_count, weighted_quantiles

# A row outside the window keeps this many rows' worth for each coefficient, so that a rare level
# with none inside has a density too.
_PRIOR_ROWS = 0.5


def powell_scores(
    rows: CensoredRows, coef: Floats, r: Floats, tau: float, terms: Floats
) -> Scores | None:
    """A row near its limit shows only a part of the window, and counts for that part."""
    block, fitted = rows.block, coef @ rows.block.X
    active = rows.margins(coef) > 0
    seen = active & ~rows.at_left & ~rows.at_right
    if not (width := _half_width(block, r, active, seen, tau)):
        return None
    shown = np.clip(fitted - rows.left, 0, width) + np.clip(rows.right - fitted, 0, width)
    f = _in_window(r, seen, width, len(coef)) / np.maximum(shown, width)
    signs = (tau - (r < 0)) * (r != 0)
    return _sandwiched(block, f, terms, block.weighted(block.X * active), signs)


def peng_huang_scores(
    block: Block, event: Bools, grid: Floats, coefs: Floats, r: Floats, terms: Floats
) -> Scores | None:
    """At the last tau of `grid`, whose residuals are r. An error at a lower tau changes who is at
    risk, so each row's martingale is carried up the grid through the linearised equations."""
    X, w, everyone = block.X, block.weights, np.ones(len(block), dtype=bool)
    scores, below, last = np.zeros(X.shape), np.zeros(len(block)), 0.0
    for tau, coef in zip(grid, coefs):
        own, hazard = block.y - coef @ X, (tau - last) / (1 - last)
        own[np.abs(own) <= 1e-12 * (np.abs(block.y) + np.abs(own).mean())] = 0.0
        now = (own < 0) + (own == 0) / 2
        at_risk = 1 - np.where(event, below, (below + now) / 2)
        carried = np.eye(len(X)) + _censored_over_events(block, event, own, tau)
        scores += X * (w * (hazard * at_risk - event * (now - below))) - hazard * carried @ scores
        below, last = now, tau
    if not (width := _half_width(block, r, everyone, event, last)):
        return None
    f = _in_window(r, event, width, len(X)) / (2 * width)
    return _sandwiched(block, f, terms, scores, None)


def _censored_over_events(block: Block, event: Bools, r: Floats, tau: float) -> Floats:
    """C B⁻¹, where each is a sum of xx' times the density at the plane of one kind of row."""
    scale = float(np.median(np.abs(r))) or 1.0
    near = block.weights / (1 + (r / (scale * len(r) ** -0.2)) ** 2) ** 2
    C, B = (weighted_gram(block.X, near * kind) for kind in (~event, event))
    return np.linalg.solve(B + 0.02 * C, C).T


def _half_width(block: Block, r: Floats, rows: Bools, seen: Bools, tau: float) -> float:
    """That holds the share of the uncensored rows which Hall and Sheather's rule asks of `rows`."""
    off_plane, w = seen & (r != 0), block.weights
    if off_plane.sum() < 5:
        return 0.0
    h = min(hall_sheather(tau, effective_count(r[rows], w[rows]), 0.05), 0.8 * min(tau, 1 - tau))
    return float(weighted_quantiles(np.abs(r[off_plane]), w[off_plane], [2 * h])[0])


def _in_window(r: Floats, seen: Bools, width: float, k: int) -> Floats:
    """The rows on the plane were put there by the fit, and are no evidence of the density."""
    inside = seen & (r != 0) & (np.abs(r) <= width)
    pooled = _PRIOR_ROWS * k / (inside.sum() + _PRIOR_ROWS * k)
    return (1 - pooled) * inside + pooled * seen * inside.sum() / seen.sum()


def _sandwiched(
    block: Block, f: Floats, terms: Floats, values: Floats, signs: Floats | None
) -> Scores | None:
    """Each term's degrees of freedom fall with the noise in H along it."""
    masses = block.weighted(f)
    if (root := cholesky_whitener(weighted_gram(block.X, masses), 1e6)) is None:
        return None
    bread = root @ root.T
    shares = (terms @ bread @ block.X) ** 2 * masses
    noise = (shares**2).sum(axis=1) / np.maximum(shares.sum(axis=1) ** 2, 1e-300)
    return Scores(bread, values, signs, np.maximum(1 / np.maximum(0.6 * noise, 1e-300), 2.0))
