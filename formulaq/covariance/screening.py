"""A first look at the data: their centre and spread, and any reason that no estimate exists."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from formulaq._checks import listing
from formulaq._types import Floats
from formulaq.errors import DataError
from formulaq.rows import Block, Rows, joined, rank, scan

_MAD_OF_NORMAL = 0.6744897501960817


@dataclass(frozen=True)
class Observations:
    rows: Rows
    names: list[str]
    weight: float  # of all rows
    sample: Block  # evenly spaced rows; all of them if they are few
    medians: Floats
    scales: Floats


def screen(
    rows: Rows, names: list[str], weight: float, needs_full_rank: bool, rounded: list[int]
) -> Observations:
    m = len(names)
    step = rows.n // max(5000, 50 * m, min(rows.n // 50, 2_000_000 // m)) | 1
    sample = rows.run(scan(_every, step, merge=_joined_blocks))
    medians = _medians(sample.X)
    deviations = np.abs(sample.X - medians[:, None])
    scales = _medians(deviations) / _MAD_OF_NORMAL
    scales = np.where(scales > 0, scales, deviations.mean(axis=1))
    if not scales.all():
        ranges = rows.run(scan(_farthest, medians, merge=lambda parts: np.max(parts, axis=0)))
        if not ranges.all():
            raise DataError(
                f"Constant columns have no covariance: {listing(np.array(names)[ranges == 0])}. "
                "Leave them out."
            )
        scales = np.where(scales > 0, scales, ranges / np.sqrt(rows.n))
    if (extreme := (scales < 1e-70) | (scales > 1e70)).any():
        raise DataError(
            f"The spread of {listing(np.array(names)[extreme])} lies beyond 1e-70 to 1e70, where "
            "floating point cannot hold the variance of a variance. Change the units."
        )
    directions = _directions(sample, medians, scales)
    gram = directions @ directions.T
    lengths = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    if needs_full_rank and not np.linalg.eigvalsh(gram / lengths / lengths[:, None])[0] > 1e-8:
        _refuse_collinear(rows, names, medians, scales, rounded)
    return Observations(rows, names, weight, sample, medians, scales)


def _medians(X: Floats) -> Floats:
    """np.median of each row. Sorting is vectorised, and several times quicker."""
    ordered, n = np.sort(X, axis=1), X.shape[1]
    return (ordered[:, (n - 1) // 2] + ordered[:, n // 2]) / 2


def _every(block: Block, step: int) -> Block:
    return block.select(np.arange(0, len(block), step))


def _joined_blocks(parts: list[Block]) -> Block:
    return Block(joined([part.X for part in parts]), w=joined([part.w for part in parts]))


def _farthest(block: Block, medians: Floats) -> Floats:
    return np.maximum(block.X.max(axis=1) - medians, medians - block.X.min(axis=1))


def _directions(block: Block, medians: Floats, scales: Floats) -> Floats:
    """The rows, after a constant, shrunk to one size. That keeps their rank, and stops an
    outlier from making the other rows look like rounding."""
    rows = np.vstack([np.ones(len(block)), (block.X - medians[:, None]) / scales[:, None]])
    return rows / np.abs(rows).max(axis=0)


def _triangle(block: Block, medians: Floats, scales: Floats) -> Floats:
    return rank.triangle(_directions(block, medians, scales))


def _refuse_collinear(
    rows: Rows, names: list[str], medians: Floats, scales: Floats, rounded: list[int]
) -> None:
    R = rows.run(scan(_triangle, medians, scales, merge=rank.merge_triangles))
    lengths = np.linalg.norm(R, axis=0)
    sizes = lengths + lengths[0] * np.append(0, np.abs(medians) / scales)
    found = rank.reduce_rank(R, rank.with_rounding(sizes, [1 + at for at in rounded]))
    for dependency in found.dependencies.T:
        shares = np.abs(dependency[1:]) * lengths[1:]
        involved = np.array(names)[shares > 1e-6 * shares.max()]
        if len(involved) == 1:
            raise DataError(f"The column {involved[0]} is constant but for rounding. Leave it out.")
        raise DataError(
            f"The columns {listing(involved, 12)} are exactly collinear, so their covariance is "
            f"singular. Leave one out, such as {involved[-1]}."
        )


def ties_error(sample: Block, names: list[str]) -> DataError:
    """Why the ellipsoid collapsed."""

    def commonest(values: Floats) -> tuple[Any, float]:
        distinct, positions = np.unique(values, axis=0, return_inverse=True)
        counts = np.bincount(positions.ravel(), sample.weights)
        return distinct[counts.argmax()], counts.max() / counts.sum()

    row, identical = commonest(sample.X.T)
    tied = [(name, *commonest(column)) for name, column in zip(names, sample.X)]
    most = max(share for _, _, share in tied)
    if identical > 0.2 and identical > 0.8 * most:
        cause = f"{identical:.0%} of the rows are identical ({listing(f'{v:g}' for v in row)})"
    elif most > 0.3:
        worst = [entry for entry in tied if entry[2] > 0.8 * most]
        cause = listing(
            f"{name} is tied at {v:g} in {share:.0%} of rows" for name, v, share in worst
        )
    else:
        cause = "too many rows are tied to one line or plane, or the weights ignore too many"
    return DataError(
        f"No robust covariance exists under these weights: {cause}, and the estimate collapses "
        "on to them. Leave out the tied columns or rows, or use milder weights, such as "
        "fq.StudentT(30)."
    )
