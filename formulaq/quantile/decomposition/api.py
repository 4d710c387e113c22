"""`decompose`."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from formulaq import _checks
from formulaq._checks import listing
from formulaq._progress import progress_bar
from formulaq._threads import own_threads, thread_map
from formulaq._types import Column, Floats, Ints, Seed
from formulaq.doubts import doubt, gathered, worded
from formulaq.errors import ArgumentError, DataError, InferenceWarning
from formulaq.formula import MemoryDesign, caller_namespace, frames, in_memory, limits, open_design
from formulaq.quantile.decomposition.counterfactual import (
    GRID,
    Group,
    review_overlap,
    three_quantiles,
)
from formulaq.quantile.decomposition.results import Decomposition
from formulaq.quantile.request import OTHER_NAMES
from formulaq.rows import whole
from formulaq.rows.order import weighted_quantiles

_DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)


def decompose(
    formula: str,
    data: Any,
    tau: float | Iterable[float] = _DECILES,
    *,
    group: Column,
    reference: object = None,
    weights: Column = None,
    cluster: Column = None,
    missing: str = "drop",
    alpha: float = 0.05,
    n_boot: int = 100,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **unknown: object,
) -> Decomposition:
    """Split the gap between two groups' quantiles into composition and structure.

    The composition effect is the gap that would remain if the other group's rows followed the
    reference's model. The structure effect is the rest.

    Parameters
    ----------
    formula, data
        As in `quantreg`, but in memory and without fixed effects. The model is fitted to each
        group, at 100 quantiles.
    tau : float or sequence of float
        The quantiles of the response to compare; by default, the deciles.
    group : str, Series or array
        Each row's group, of which there must be two.
    reference : optional
        The group that is subtracted, and whose model makes the counterfactual. By default, the
        first in order.
    n_boot : int
        The bootstrap's draws, with exponential weights; 0 for no intervals.
    weights, cluster, missing, alpha, seed, n_jobs, progress
        As in `quantreg`.
    **unknown
        Refused, with the name to use here.

    Returns
    -------
    Decomposition
        With `effects`, `conf_int`, `summary` and `plot`.

    Examples
    --------
    >>> import formulaq as fq
    >>> from statsmodels.datasets import anes96
    >>> gap = fq.decompose("income ~ age + educ", anes96.load_pandas().data, group="vote", n_boot=0)
    >>> gap.effects.columns.tolist()
    ['total', 'structure', 'composition']
    """
    _checks.refuse_keywords(decompose, unknown, OTHER_NAMES)
    frames.refuse_dask(data, "decompose()")
    taus, alpha = np.array(_checks.quantiles(tau)[0]), _checks.significance(alpha)
    seed, progress = _checks.seed(seed), _checks.optional_flag("progress", progress)
    if _checks.integer("n_boot", n_boot, 0) == 1 or n_boot > limits.BOOTSTRAP_DRAWS // 100:
        raise ArgumentError(f"n_boot must be 0, or from 2 to {limits.BOOTSTRAP_DRAWS // 100:,}.")
    if group is None:
        raise ArgumentError("group must name the column that tells the two groups apart.")
    data, namespace = frames.as_frame(data), caller_namespace()
    others = tuple(frames.Columns(data).names)
    if isinstance(group, str):
        others = tuple(name for name in others if name != group)
    sides: dict[str, Any] = {"weights": weights, "cluster": cluster, "group": group}
    with own_threads(n_jobs), gathered() as doubts:
        opened = open_design(formula, data, namespace, dot_columns=others, missing=missing, **sides)
        design = in_memory(opened, "A fit")
        groups, block = _groups(design, group, reference), whole(design.rows())
        review_overlap(groups[0], groups[1], design.spec.terms)
        fitted = three_quantiles(groups, [own.params for own in groups], block.weights, taus)
        clusters = None
        if block.cluster is not None:
            clusters = np.unique(block.cluster, return_inverse=True)[1]
        _review_support(groups, clusters, taus)
        draws = _draws(groups, block.weights, clusters, taus, n_boot, seed, progress)
        _review_heaps(fitted, draws, taus)
    return Decomposition(
        taus,
        fitted,
        np.array([weighted_quantiles(own.block.y, own.block.w, taus) for own in groups]).T,
        draws,
        [own.name for own in groups],
        len(block),
        alpha,
        _facts(design, groups, clusters, n_boot, seed),
        list(worded(doubts, name_taus=True)),
        design.spec.response_name,
    )


def _facts(
    design: MemoryDesign, groups: list[Group], clusters: Ints | None, n_boot: int, seed: int
) -> dict[str, str]:
    rows = f"{design.counts.positive:,}{', weighted' * design.weighted}"
    if dropped := design.counts.total - design.counts.complete:
        rows += f" ({dropped:,} dropped for missing values)"
    independent = "independent rows"
    if clusters is not None:
        independent = f"{clusters.max() + 1:,} independent clusters"
    errors = f"weighted bootstrap, {n_boot:,} draws, seed {seed} (assume {independent})"
    return {
        "Formula": " ".join(design.spec.text.split()),
        "Observations": rows,
        "Gap": " less ".join(f"{own.name} ({len(own.rows):,} rows)" for own in groups[::-1]),
        "Std. errors": errors if n_boot else "not computed",
    }


def _groups(design: MemoryDesign, group: Column, reference: object) -> list[Group]:
    """The reference, and then the other."""
    if design.spec.effects or design.matrix.offset is not None:
        raise ArgumentError(
            "decompose() takes no fixed effects after '|' and no offset. Write them as terms."
        )
    codes, levels = design.side("group"), design.side_levels("group", group)
    present = np.unique(codes).tolist()
    labels = [levels[code] for code in present]
    if len(present) != 2:
        raise DataError(
            f"group must have two values, and it has {len(present):,}: {listing(labels)}."
        )
    if reference is not None and reference not in labels:
        raise ArgumentError(f"reference must be {labels[0]!r} or {labels[1]!r}, not {reference!r}.")
    name = group if isinstance(group, str) else getattr(group, "name", None) or "group"
    block = whole(design.rows())
    order = present if reference is None or reference == labels[0] else present[::-1]
    return [
        Group(f"{name} = {levels[code]}", block, np.flatnonzero(codes == code), design.spec)
        for code in order
    ]


def _review_support(groups: list[Group], clusters: Ints | None, taus: Floats) -> None:
    for tau in taus.tolist():
        if min(tau, 1 - tau) * min(100, *(len(own.rows) / 4 for own in groups)) < 2.5:
            text = (
                "Few rows or fitted quantiles lie beyond this tau, so its effects and intervals "
                "are rough."
            )
            doubt(text, InferenceWarning, tau=tau)
    if clusters is None:
        return
    if (count := min(len(np.unique(clusters[own.rows])) for own in groups)) < 20:
        text = f"One group has only {count} clusters, so the intervals may be too narrow."
        doubt(text, InferenceWarning)


def _review_heaps(fitted: Floats, draws: Floats, taus: Floats) -> None:
    """On a heap, many draws give the very quantile that the data do."""
    stuck = np.sum(np.abs(draws - fitted) <= 1e-11 * np.abs(fitted).max(), axis=0)
    for tau in taus[stuck.max(axis=1) > max(len(draws) / 2, 1)].tolist():
        doubt(
            "The response is heaped at this quantile, so the effects move in steps and the "
            "intervals are rough. An effect on which all draws agree has no error.",
            InferenceWarning,
            tau=tau,
        )


def _draws(
    groups: list[Group],
    w: Floats,
    clusters: Ints | None,
    taus: Floats,
    count: int,
    seed: int,
    progress: bool | None,
) -> Floats:
    """Draws x taus x the three quantiles. Each draw's weights are made again when needed."""

    def weights(number: int) -> Floats:
        stream = np.random.default_rng([seed, number])
        if clusters is None:
            return w * stream.standard_exponential(len(w))
        return w * stream.standard_exponential(clusters.max() + 1)[clusters]

    with progress_bar("bootstrap", 2 * len(GRID), " quantiles", progress) as advance:
        params = [own.drawn_params(weights, count, clusters, advance) for own in groups]
    drawn = thread_map(
        lambda at: three_quantiles(groups, [own[at] for own in params], weights(at), taus),
        range(count),
        len(w) > 5000,
    )
    return np.reshape(drawn, (count, len(taus), 3))
