"""With instruments: the sandwich, the first stage, and a set that weak ones leave valid."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from formulaq._distributions import f_critical, f_pvalue
from formulaq._types import Floats
from formulaq.quantile.inference import leverage
from formulaq.quantile.inference.density import silverman, within_groups
from formulaq.quantile.inference.scores import Scores
from formulaq.quantile.solver.instruments import InstrumentedRows, Trials, rough_error
from formulaq.rows import Block
from formulaq.rows.least_squares import residuals

_HEAP = 0.25
# Where the weak-instrument test is tried, in rough standard errors from the estimate.
_OUTER = np.array([50, 100, 300, 1e3, 1e4, 1e6])
_GRID = np.concatenate([-_OUTER[::-1], np.sinh(np.arange(-40, 41) / 10), _OUTER])


def kernel_scores(block: Block, Psi: Floats, r: Floats, tau: float) -> Scores | None:
    """Powell's, with Epanechnikov's kernel and Silverman's bandwidth, as in Stata. None if the
    residuals are too tied for that, or the instruments say nothing near the quantile."""
    width = silverman(r, block.w)
    if not width > 0:
        return None
    f = 0.75 * (1 - np.minimum(np.abs(r) / width, 5**0.5) ** 2 / 5).clip(min=0) / (5**0.5 * width)
    both = within_groups(replace(block, X=np.vstack([Psi, block.X])), f / block.weights)
    Psi, W = both[: len(Psi)], both[len(Psi) :]
    J = Psi * block.weighted(f) @ W.T
    rows, columns = (np.maximum(np.sqrt(X**2 @ block.weighted(f)), 1e-300) for X in (Psi, W))
    if not np.linalg.svd(J / rows[:, None] / columns, compute_uv=False)[-1] > 1e-10:
        return None
    return Scores(np.linalg.inv(J), block.weighted(Psi), tau - (r < 0) - (r == 0) * tau)


def is_heaped(y: Floats, r: Floats, w: Floats | None) -> bool:
    """Whether one response makes up much of the rows that the density at r = 0 rests on."""
    near = y[np.abs(r) < silverman(r, w)]
    commonest = np.unique(near, return_counts=True)[1].max(initial=0)
    return bool(commonest >= max(10, _HEAP * len(near)))


def first_stage(rows: InstrumentedRows) -> Floats:
    """For each endogenous column: the robust F of the instruments, its degrees of freedom, its
    p-value and the partial R². With several it is Sanderson and Windmeijer's, of what is left
    once the others are instrumented."""
    (D, Z), block, table = rows.partialled, rows.block, []
    w, fits, df_num = block.weights, rows.Psi[-len(D) :], len(Z) - len(D) + 1
    for j, d in enumerate(D):
        others = np.arange(len(D)) != j
        d = d - np.linalg.solve(fits[others] * w @ D[others].T, fits[others] @ (w * d)) @ D[others]
        left = residuals(d, Z, w)
        basis = np.linalg.qr((Z * np.sqrt(w)).T).Q.T * np.sqrt(w)
        scores = basis * left
        if block.cluster is not None:
            scores = leverage.cluster_sums(block, scores)
        count = scores.shape[1]
        df_denom = max(count - (len(rows.exogenous) + len(Z) if block.cluster is None else 1), 1)
        unexplained = float(w @ left**2 / (w @ d**2))
        statistic = math.inf
        if unexplained > 1e-20:
            moments, variance = basis @ d, scores @ scores.T * count / df_denom
            statistic = float(moments @ np.linalg.pinv(variance, hermitian=True) @ moments) / df_num
        pvalue = f_pvalue(statistic, df_num, df_denom)
        table.append([statistic, df_num, df_denom, pvalue, 1 - unexplained])
    return np.array(table)


def weak_set(
    rows: InstrumentedRows, tau: float, centre: float, alpha: float, clustered: bool
) -> list[tuple[float, float]]:
    """The pieces of the set of a at which the instruments' coefficients in the fit of y - a d do
    not differ from zero. All instruments enter, as a fitted mix of weak ones would bias that."""
    from scipy.optimize import brentq

    trials = Trials(rows, rows.partialled[1], tau)
    block, count = trials.block, trials.count
    n_clusters = len(np.unique(block.cluster)) if clustered and block.cluster is not None else 0
    critical = count * f_critical(alpha, count, n_clusters - 1 if n_clusters else math.inf)

    def excess(a: float) -> float:
        """Positive where a is rejected. Where no test can be made, it is not."""
        scores = kernel_scores(block, block.X, trials.residuals(a), tau)
        if scores is None:
            return -1.0
        influence = scores.bread[-count:] @ scores.values
        if n_clusters:
            influence = leverage.cluster_sums(block, influence * scores.signs)
        factor = n_clusters / (n_clusters - 1) if n_clusters else tau * (1 - tau)
        sizes = np.maximum(np.linalg.norm(influence, axis=1), 1e-300)
        influence, gamma = influence / sizes[:, None], trials.gamma(a) / sizes
        statistic = gamma @ np.linalg.pinv(factor * influence @ influence.T, hermitian=True) @ gamma
        return math.sqrt(statistic) - math.sqrt(critical)

    unit = rough_error(rows, tau, trials.residuals(centre))
    # From the middle outwards, so that each fit starts near the last.
    excesses = {a: excess(a) for a in centre + unit * _GRID[np.argsort(np.abs(_GRID))]}
    grid = sorted(excesses)
    ends = [-math.inf] if excesses[grid[0]] <= 0 else []
    for low, high in pairwise(grid):
        if (excesses[low] <= 0) != (excesses[high] <= 0):
            ends.append(brentq(excess, low, high, xtol=1e-5 * (high - low)))
    ends += [math.inf] * (len(ends) % 2)
    return list(zip(ends[::2], ends[1::2]))
