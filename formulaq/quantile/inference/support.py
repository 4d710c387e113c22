"""Whether each term rests on enough rows and clusters for its interval to hold.

Counts are effective ones, from each row's influence. For a dummy they go by its smaller side,
and unequal weights or long-tailed regressors lower them.
"""

import numpy as np

from formulaq._types import Floats, Ints
from formulaq.doubts import Status, already_warned, doubt
from formulaq.errors import DataError, InferenceWarning
from formulaq.quantile.inference import leverage
from formulaq.quantile.inference.leverage import LeastSquares
from formulaq.quantile.model import Model
from formulaq.quantile.solver import Problem
from formulaq.rows import Block, MemoryRows, joined, scan


def effective_rows(model: Model, problem: Problem) -> Floats:
    """For each term. That is 0.64 n for a normal regressor, and 4 m for a dummy on m rows."""
    sample, counts = leverage.sample_of(problem, model.taus)
    rows, weighted = MemoryRows(sample, split=False), model.design.weighted
    least_squares = LeastSquares.of(rows, problem, weighted)

    def of_terms(loadings: Floats) -> Floats:
        return _effective_count(np.abs(least_squares.influence(sample, loadings)), counts)

    return leverage.in_pieces(of_terms, model.working_terms(), len(sample))


def review_tails(model: Model, effective: Floats, least: float, advice: str) -> None:
    # The rows that the fit passes through lie on neither side.
    effective = effective * (1 - model.coordinates.rank / model.nobs)
    for tau in model.taus:
        tail = min(tau, 1 - tau)
        # `least` is for tau 0.1. Farther out the density changes faster, and more are needed.
        if (thin := effective * tail < least * (0.1 / tail) ** 0.25).any():
            doubt(
                "Few of the rows that determine {terms} lie beyond the quantile, so the intervals "
                f"may be too narrow. {advice}",
                None if already_warned(tau) else InferenceWarning,
                Status.THIN_TAIL,
                tau,
                np.array(model.term_names)[thin],
            )


def count_clusters(problem: Problem) -> int:
    labels = scan(_cluster_labels, merge=lambda parts: np.unique(joined(parts)))
    count = len(problem.rows.run(labels))
    if count < 2:
        raise DataError(
            "cluster has only one cluster, and errors need several. Choose a finer one."
        )
    return count


def effective_clusters(model: Model, problem: Problem) -> Floats:
    """For each term. If it is a treatment, this is about the number of clusters treated."""
    rows = leverage.whole_groups(problem)
    least_squares = LeastSquares.of(rows, problem, model.design.weighted)
    shares = scan(_variances, least_squares, model.working_terms(), merge=leverage.merge_clusters)
    return _effective_count(rows.run(shares)[1], 1.0)


def review_clusters(model: Model, problem: Problem, count: int, least: float, advice: str) -> None:
    if count < (needed := round(2.5 * least)):
        text = (
            f"There are only {count} clusters. With fewer than about {needed}, clustered "
            f"intervals are often too narrow. {advice}"
        )
        doubt(text, InferenceWarning, Status.FEW_CLUSTERS)
    elif (few := effective_clusters(model, problem) < least).any():
        text = (
            f"Few of the {count:,} clusters determine {{terms}}, as when few are treated or some "
            f"outweigh the rest, so the intervals may be too narrow. {advice}"
        )
        terms = np.array(model.term_names)[few]
        doubt(text, InferenceWarning, Status.FEW_CLUSTERS, terms=terms)


def _effective_count(shares: Floats, counts: Floats | float) -> Floats:
    """Kish's, for each row of `shares`. A dropped term has none, and gets infinity."""
    totals = shares.sum(axis=1, keepdims=True)
    shares = shares / np.maximum(totals, 1e-300)
    with np.errstate(divide="ignore"):
        return 1 / (shares**2 / counts).sum(axis=1)


def _cluster_labels(block: Block) -> Ints:
    assert block.cluster is not None
    return np.unique(block.cluster[block.weights > 0])


def _variances(block: Block, least_squares: LeastSquares, loadings: Floats) -> tuple[Ints, Floats]:
    assert block.cluster is not None
    distinct, positions = np.unique(block.cluster, return_inverse=True)

    def of_terms(some: Floats) -> Floats:
        return np.array(
            [np.bincount(positions, row**2) for row in least_squares.influence(block, some)]
        )

    return distinct, leverage.in_pieces(of_terms, loadings, len(block))
