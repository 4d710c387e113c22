"""Some rows of a problem, as arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from formulaq._types import Floats, Ints
from formulaq.rows.sparse import is_sparse, side_by_side

R = TypeVar("R")


@dataclass
class Block:
    X: Floats  # variables x rows; it may be sparse
    y: Any = None
    w: Floats | None = None
    cluster: Ints | None = None
    groups: Ints | None = None  # of absorbed effects: factors x rows, as in effects.py
    start: int = 0  # row i of this block is row start + i of the problem
    # What passes derive from X and `start` alone, kept for as long as the block lives.
    derived: dict[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return int(self.X.shape[1])

    @property
    def weights(self) -> Floats:
        return np.ones(len(self)) if self.w is None else self.w

    def weighted(self, values: Floats) -> Floats:
        return values if self.w is None else values * self.w

    def once(self, name: str, owner: object, compute: Callable[["Block"], R]) -> R:
        """`compute(self)`, kept for later passes until another owner asks under this name."""
        kept = self.derived.get(name)
        if kept is None or kept[0] is not owner:
            kept = self.derived[name] = owner, compute(self)
        return kept[1]

    def without_zero_weights(self) -> "Block":
        return self if self.w is None or self.w.all() else self.select(np.flatnonzero(self.w))

    def select(self, rows: Any, start: int | None = None) -> "Block":
        X = self.X[:, rows] if isinstance(rows, slice) else columns_at(self.X, rows)
        y, w, cluster, groups = (
            None if vector is None else vector[..., rows]
            for vector in (self.y, self.w, self.cluster, self.groups)
        )
        return Block(X, y, w, cluster, groups, self.start if start is None else start)


def columns_at(X: Floats, positions: Ints) -> Floats:
    """X[:, positions] in C order. np.take would first copy the whole of a strided X."""
    if is_sparse(X):
        return X[:, positions]
    if X.flags.c_contiguous:
        return X.take(positions, axis=1)
    out = np.empty((len(X), len(positions)))
    for source, target in zip(X, out):
        source.take(positions, out=target, mode="clip")
    return out


def joined(parts: Sequence[Any]) -> Any:
    """Arrays end to end along the rows."""
    if len(parts) == 1 or parts[0] is None:
        return parts[0]
    return side_by_side(list(parts)) if is_sparse(parts[0]) else np.concatenate(parts, axis=-1)
