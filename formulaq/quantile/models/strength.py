"""The rules that choose the strength of a lasso."""

import math

import numpy as np

from formulaq._threads import thread_map
from formulaq._types import Floats, Ints
from formulaq.errors import DataError
from formulaq.quantile.solver.lasso import PenalisedRows, Step
from formulaq.quantile.solver.origins import Runs
from formulaq.quantile.solver.problem import loss_of
from formulaq.rows import Block, effects
from formulaq.rows.sparse import is_sparse

_PATH_LENGTH = 30
_DRAWS, _DRAWS_AT_ONCE = 1000, 100
_FOLDS = 5


def usual_strengths(rows: PenalisedRows, empty: Step) -> list[float]:
    """From the strength that selects nothing to one that the noise outweighs. With many columns
    for the rows it ends sooner, before the fit passes through them all."""
    p, n = rows.block.X.shape
    share = min(0.01, 0.3 / math.sqrt(n)) if n > 2 * p else 0.05
    largest = empty.strength or 1.0
    return np.geomspace(largest, share * largest, _PATH_LENGTH).tolist()


def pivotal(rows: PenalisedRows, tau: float, seed: int) -> float:
    """Belloni and Chernozhukov's: 1.1 times the 0.9 quantile of the largest score that the true
    coefficients would have, whose distribution is known."""
    block, penalised = rows.block, rows.scales > 0
    sweep = None if block.groups is None else effects.own_sweep(block)
    stream, largest = np.random.default_rng([seed, 0]), []
    for _ in range(_DRAWS // _DRAWS_AT_ONCE):
        signs = tau - (stream.random((_DRAWS_AT_ONCE, len(block))) <= tau)
        # Centring these is the same as centring the columns.
        if sweep:
            signs = sweep.regress(signs)[1]
        elif rows.intercept:
            signs -= np.average(signs, axis=1, weights=block.weights)[:, None]
        scores = (block.X @ block.weighted(signs).T)[penalised]
        largest += [*np.max(np.abs(scores) / rows.scales[penalised, None], axis=0)]
    return 1.1 * float(np.quantile(largest, 0.9) / block.weights.sum())


def by_bic(rows: PenalisedRows, tau: float, empty: Step) -> Step:
    """With many columns for the rows the loss falls to zero, so large models are not tried."""
    (p, n), best = rows.block.X.shape, (math.inf, empty)
    most = n / math.log(n) if 2 * p >= n else p
    for step in rows.path(tau, usual_strengths(rows, empty), empty):
        if np.count_nonzero(step.coef[rows.scales > 0]) > most or not step.loss > 0:
            break
        criterion = 2 * n * math.log(step.loss) + np.count_nonzero(step.coef) * math.log(n)
        best = (criterion, step) if criterion < best[0] else best
    return best[1]


def cross_validated(rows: PenalisedRows, tau: float, empty: Step, seed: int) -> float:
    """The strength whose fits have the least check loss on the rows that they did not see."""
    block, strengths, folds = rows.block, usual_strengths(rows, empty), _folds(rows.block, seed)

    def losses(fold: int) -> list[float]:
        seen, held = (rows.subset(np.flatnonzero(own)) for own in (folds != fold, folds == fold))
        steps = seen.path(tau, strengths, seen.empty(tau))
        return [_held_out_loss(held, step, tau) for step in steps]

    worthwhile = not is_sparse(block.X) and 50_000 < block.X.size < 2e7
    totals = np.sum(thread_map(losses, range(folds.max() + 1), worthwhile), axis=0)
    return strengths[int(np.argmin(totals))]


def _folds(block: Block, seed: int) -> Ints:
    """The rows of a cluster share a fold."""
    labels = np.arange(len(block)) if block.cluster is None else block.cluster
    distinct, positions = np.unique(labels, return_inverse=True)
    if len(distinct) < _FOLDS:
        units = "rows" if block.cluster is None else "clusters"
        raise DataError(f"Cross-validation needs {_FOLDS} {units}, and there are {len(distinct)}.")
    return (np.random.default_rng([seed, 1]).permutation(len(distinct)) % _FOLDS)[positions]


def _held_out_loss(held: PenalisedRows, step: Step, tau: float) -> float:
    block, r = held.block, held.residuals(step.coef, None)
    if block.groups is not None and step.effects is not None:
        r = _less_effects(r, block, np.append(step.effects, np.nan), tau)
    return loss_of(block, r, tau)


def _less_effects(r: Floats, block: Block, known: Floats, tau: float) -> Floats:
    """A level that the fit did not see takes the quantile of its own rows."""
    assert block.groups is not None
    by_factor = known.take(block.groups, mode="clip")
    r = r - np.nansum(by_factor, axis=0)
    for levels, values in zip(block.groups, by_factor):
        if len(unseen := np.flatnonzero(np.isnan(values))):
            runs = Runs(levels[unseen])
            quantiles = runs.quantiles(r[unseen], block.weights[unseen], tau)
            r[unseen[runs.order]] -= quantiles.repeat(runs.counts)
    return r
