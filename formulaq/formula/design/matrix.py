"""The complete rows of a frame, as arrays of our own."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from formulaq._types import Bools, Floats, Ints
from formulaq.formula.design.model_frame import ModelFrame
from formulaq.rows import Block


@dataclass(frozen=True)
class ModelMatrix:
    X: Floats  # one row for each column of the design; it may be sparse
    response: Floats | None
    offset: Floats | None
    sides: dict[str, Floats]  # such as "weights"; labels are numbered
    groups: Ints | None  # levels of the absorbed fixed effects, as in a Block
    complete: Bools | None  # which rows of the frame these are; None for all

    @classmethod
    def of(cls, frame: ModelFrame, X: Floats, groups: Ints | None = None) -> Self:
        def own(column: Floats) -> Floats:
            return np.array(column) if frame.complete is None else column[frame.complete]

        response, offset = (None if v is None else own(v) for v in (frame.response, frame.offset))
        sides = {name: own(value.vector) for name, value in frame.sides.items()}
        return cls(X, response, offset, sides, groups, frame.complete)

    def block(self, drop_zero_weights: bool) -> Block:
        y = self.response if self.offset is None else self.response - self.offset
        w = self.sides.get("weights")
        if w is not None and len(w) and w.min() < (least := 1e-100 * w.max()):
            w = np.where(w > 0, np.maximum(w, least), 0.0)  # or their squares would underflow
        block = Block(self.X, y, w, self.sides.get("cluster"), self.groups)
        return block.without_zero_weights() if drop_zero_weights else block

    def with_gaps(self, values: Floats) -> Floats:
        """`values` of the complete rows, with NaN for the frame's others."""
        if self.complete is None:
            return values
        table = np.full((len(self.complete), *values.shape[1:]), np.nan)
        table[self.complete] = values
        return table
