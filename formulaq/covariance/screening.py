"""A first look at the data: their centre and spread, and any reason that no estimate exists."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from formulaq._checks import listing
from formulaq._types import Floats, Ints
from formulaq.covariance.scales import MAD_OF_NORMAL
from formulaq.covariance.scales import medians as _medians
from formulaq.errors import DataError
from formulaq.formula.limits import is_too_large
from formulaq.rows import Block, Rows, joined, rank, scan, whole


@dataclass(frozen=True)
class Observations:
    rows: Rows
    names: list[str]
    weight: float  # of all rows
    sample: Block  # evenly spaced rows; all of them if they are few
    medians: Floats
    scales: Floats
    has_gaps: bool = False  # in `rows`; those of the sample are filled
    advance: Callable[[int], None] = lambda _: None  # a progress bar, by some steps

    def repeated(self) -> tuple[Floats, Ints]:
        """For methods that pick rows: each as often as its weight says, and where each is from."""
        block = whole(self.rows)
        if block.w is None:
            return block.X, np.arange(len(block))
        advice = "Use method='mm' or 'rocke', which take any weights."
        if not np.array_equal(block.w, np.round(block.w)):
            raise DataError(f"This method picks rows, so weights must be whole numbers. {advice}")
        if is_too_large(4 * self.weight * len(self.names)):
            raise DataError(
                f"The weights count {self.weight:,.0f} rows, too many to hold. {advice}"
            )
        source = np.arange(len(block)).repeat(block.w.astype(np.intp))
        return block.X.take(source, axis=1), source


def screen(
    rows: Rows,
    names: list[str],
    weight: float,
    needs_full_rank: bool = False,
    rounded: list[int] | None = None,
    has_gaps: bool = False,
) -> Observations:
    if has_gaps:
        data = screen(rows.mapped(lambda block: _filled(block, names)), names, weight)
        return replace(data, rows=rows, has_gaps=True)
    m = len(names)
    step = rows.n // max(5000, 50 * m, min(rows.n // 50, 2_000_000 // m)) | 1
    sample = rows.run(scan(_every, step, merge=_joined_blocks))
    medians = _medians(sample.X)
    deviations = np.abs(sample.X - medians[:, None])
    scales = _medians(deviations) / MAD_OF_NORMAL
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
        _refuse_collinear(rows, names, medians, scales, rounded or [])
    return Observations(rows, names, weight, sample, medians, scales)


def _filled(block: Block, names: list[str]) -> Block:
    """Each column's gaps take its own values in turn, which keeps its centre and spread."""
    X = block.X.copy()
    for name, column in zip(names, X):
        gaps = np.isnan(column)
        if gaps.all():
            raise DataError(f"The column {name} has no values. Leave it out.")
        column[gaps] = np.resize(column[~gaps], gaps.sum())
    return replace(block, X=X, derived={})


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
