"""The dummies of absorbed fixed effects: how to fit them, and which of them the rows identify.

`groups` is factors x rows. The levels of all factors are numbered in one sequence, and the factor
with the most levels comes first.
"""

from typing import NamedTuple

import numpy as np

from formulaq._types import Bools, Floats, Ints
from formulaq.rows.block import Block
from formulaq.rows.sparse import csr
from formulaq.rows.sweep import SparseColumns, Sweep


def dummies(groups: Ints) -> SparseColumns:
    starts = np.arange(0, groups.size + 1, len(groups))
    matrix = csr(np.ones(groups.size), groups.T.ravel(), starts, int(groups.max()) + 1)
    return SparseColumns(matrix, slice(0, int(groups[0].max()) + 1))


def dummies_of(block: Block) -> SparseColumns:
    assert block.groups is not None
    if "dummies" not in block.derived:
        block.derived["dummies"] = dummies(block.groups)
    return block.derived["dummies"]


def sweep_of(block: Block, weights: Floats) -> Sweep:
    return Sweep(dummies_of(block), weights)


def own_sweep(block: Block) -> Sweep:
    """Under the block's own weights, made once."""
    return block.once("sweep", block.w, lambda own: sweep_of(own, own.weights))


def centred(block: Block, weights: Floats) -> Floats:
    """The columns less their weighted least squares fit on any absorbed effects. With one
    factor, that is their group's mean."""
    return block.X if block.groups is None else sweep_of(block, weights).regress(block.X)[1]


def summed(values: Floats, groups: Ints) -> Floats:
    """For each row, the sum of `values` at its levels. Those lie along the last axis."""
    total = values.take(groups[0], axis=-1)
    for levels in groups[1:]:
        total += values.take(levels, axis=-1)
    return total


def inverse_masses(groups: Ints, weights: Floats) -> Floats:
    """What the effects add to x'(X'WX)⁻¹x. That is exact for one factor and for a balanced
    panel, and otherwise close enough to judge how many peers a row has."""
    total = -(len(groups) - 1) / weights.sum()
    for levels in groups:
        total = total + 1 / np.maximum(np.bincount(levels, weights), 1e-300)[levels]
    return total


class Identification(NamedTuple):
    """Which sums of the effects the rows determine. Of one factor they determine all."""

    rank: int
    # For each factor but the first, the connected sets that it forms with an earlier one: its
    # own levels have their set's number from 1, the other's have minus that, and the rest 0.
    sets: Ints | None = None
    # Effects that sum to zero in every row. Where they do not in a new row, it is unidentified.
    null: Floats | None = None

    @property
    def n_sets(self) -> int:
        return 1 if self.sets is None else int(self.sets.max())

    def is_unidentified(self, groups: Ints) -> Bools:
        if self.null is None:
            return np.zeros(groups.shape[1], dtype=bool)
        return np.abs(self.null.take(groups, mode="clip").sum(axis=0)) > 1e-6

    def normalised(self, effects: Floats) -> Floats:
        """The same fit, with 0 at the first level of each later factor in each connected set."""
        for sets in () if self.sets is None else self.sets[::-1]:
            own = np.flatnonzero(sets > 0)
            numbers, firsts = np.unique(sets[own], return_index=True)
            shifts = np.zeros(sets.max() + 1)
            shifts[numbers] = effects[own[firsts]]
            effects = effects - np.sign(sets) * shifts[np.abs(sets)]
        return effects


def identify(groups: Ints, sweep: Sweep, width: int) -> Identification:
    """Of two or more factors with `width` levels in all, from the rows of `sweep`."""
    present = np.bincount(groups.ravel(), minlength=width) > 0
    sets = np.zeros((len(groups) - 1, width), dtype=np.intp)
    for at, own in enumerate(groups[1:]):
        sets[at] = max(
            (_connected_sets(own, other, width) for other in groups[: at + 1]), key=np.max
        )
    found = Identification(int(present.sum() - sets.max(axis=1).sum()), sets)
    stream, known = np.random.default_rng(0), slice(sweep.columns.width)

    def null_vector() -> Floats:
        effects = stream.standard_normal(width) * present
        for _ in range(2):  # the second removes the rounding of the first
            effects[known] -= sweep.coef(sweep.columns.times(effects[known]))
        return effects

    # Three factors can hold relations that no two of them show, as age, period and cohort do.
    # Each null vector drawn at random finds one more, until all are found.
    relations = np.empty((0, width))
    while len(groups) > 2:
        new = found.normalised(null_vector())
        for _ in range(2):
            new -= relations @ new @ relations
        if np.abs(new).max() < 1e-6:
            break
        relations = np.vstack([relations, new / np.linalg.norm(new)])
    return Identification(found.rank - len(relations), sets, null_vector())


def _connected_sets(own: Ints, other: Ints, width: int) -> Ints:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = coo_array(
        (np.ones(len(own)), (own.astype(np.int32), other.astype(np.int32))), (width, width)
    )
    labels, signs = connected_components(links, directed=False)[1], np.zeros(width, dtype=np.intp)
    signs[own], signs[other] = 1, -1
    numbers = np.cumsum(np.bincount(labels, signs != 0) > 0)
    return signs * numbers[labels]
