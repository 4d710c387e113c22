"""Runs the chosen method of inference."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from formulaq._storage import stored_as
from formulaq.errors import ArgumentError, DataError
from formulaq.quantile.inference.bootstrap import Draws, estimate_draws
from formulaq.quantile.inference.context import Context, Note
from formulaq.quantile.inference.rank_inversion import RankIntervals, estimate_rank_intervals
from formulaq.quantile.inference.sandwich import Sandwich, estimate_sandwich
from formulaq.quantile.inference.settings import Settings
from formulaq.quantile.status import Status
from formulaq.rows.block import Block, joined
from formulaq.rows.passes import scan

_FEW_CLUSTERS = 20
_NEED_ROWS_IN_MEMORY = ("bootstrap", "hac", "rank")


@stored_as("inference")
@dataclass(frozen=True)
class Inference:
    settings: Settings
    df: int  # of the t distribution
    n_clusters: int | None
    notes: list[Note]
    estimate: Sandwich | Draws | RankIntervals | None


def refuse_unsupported(settings: Settings, in_memory: bool, absorbed: bool) -> None:
    if not in_memory and settings.cov_type in _NEED_ROWS_IN_MEMORY:
        raise ArgumentError(
            f"cov_type={settings.cov_type!r} is not supported on a Dask frame. Use 'iid', "
            "'kernel', 'hks' or cluster=."
        )
    if absorbed and settings.cov_type == "rank":
        raise ArgumentError(
            "cov_type='rank' is not supported with fixed effects after '|'. Write C(group), or "
            "use cov_type='bootstrap'."
        )


def infer(context: Context) -> Inference:
    df, n_clusters = context.n - context.rank, None
    if context.settings.clustered:
        n_clusters = _count_clusters(context)
        df = n_clusters - 1
    if context.settings.cov_type == "hac":
        context.settings = replace(context.settings, maxlags=_lags(context))
    methods: dict[str, Any] = {"bootstrap": estimate_draws, "rank": estimate_rank_intervals}
    estimate = None
    failed = [s.tau for s in context.solutions if s.status & Status.SINGULAR]
    if failed and context.settings.cov_type != "none":
        text = f"No standard errors, because the fit at tau {failed[0]:g} failed."
        context.note(text, None, Status.NO_INTERVAL)
    elif context.settings.cov_type != "none":
        estimate = methods.get(context.settings.cov_type, estimate_sandwich)(context)
    # Threads may have added the notes in any order.
    notes = sorted(set(context.notes), key=lambda note: (note.tau or 0, note.text))
    return Inference(context.settings, df, n_clusters, notes, estimate)


def _labels(block: Block) -> Any:
    assert block.cluster is not None
    return np.unique(block.cluster[block.weights > 0])


def _merge_labels(parts: list[Any]) -> Any:
    return np.unique(joined(parts))


def _count_clusters(context: Context) -> int:
    count = len(context.solver.rows.run(scan(_labels, merge=_merge_labels)))
    if count < 2:
        raise DataError(
            "cluster has only one cluster, and errors need several. Choose a finer one."
        )
    if count < _FEW_CLUSTERS:
        context.note(
            f"There are only {count} clusters. With fewer than about {_FEW_CLUSTERS}, clustered "
            "intervals are often too narrow."
        )
    return count


def _lags(context: Context) -> int:
    lags = context.settings.maxlags
    if lags is None:
        return min(int(1.3 * context.n ** (1 / 3)) + 1, context.n - 1)
    if lags >= context.n:
        raise ArgumentError(f"maxlags must be less than the {context.n:,} rows, not {lags}.")
    return int(lags)
