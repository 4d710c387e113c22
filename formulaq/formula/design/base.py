"""A design, with its rows in memory or gone. `partitioned.py` has the third kind, on Dask."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd

from formulaq._checks import counted
from formulaq._types import Floats, Ints
from formulaq.doubts import doubt, gathered
from formulaq.errors import DataError, DataWarning, FormulaError, UnavailableError
from formulaq.formula.data import frames
from formulaq.formula.design.matrix import ModelMatrix
from formulaq.formula.design.model_frame import RowCounts, side_value
from formulaq.formula.design.spec import DesignSpec
from formulaq.formula.variables.values import Labels
from formulaq.rows import MemoryRows, Rows
from formulaq.rows.sparse import dense

PerRow = Callable[[ModelMatrix], Floats]  # gives rows x columns
_ROWS_CHECKED = 50


@dataclass(frozen=True)
class Design:
    """The columns of a model on some data. This class is what is left without the rows."""

    spec: DesignSpec
    counts: RowCounts
    weighted: bool
    has_rows: ClassVar[bool] = False

    def require_rows(self, what: str) -> Self:
        if not self.has_rows:
            raise UnavailableError(
                f"{what} needs the rows of the fit, which this result no longer holds: it was "
                "stored from a Dask frame, or remove_data() was called."
            )
        return self

    def without_rows(self) -> "Design":
        return Design(self.spec, self.counts, self.weighted)

    def check_callers_code(self) -> None:
        """Warn if the formula no longer gives what it gave on the rows of the fit."""

    def rows(self, drop_zero_weights: bool = True) -> Rows:
        raise NotImplementedError

    def table(self, function: PerRow, columns: pd.Index) -> pd.DataFrame:
        """A row for each complete row, on the user's index. On Dask the frame is Dask's."""
        raise NotImplementedError

    def with_cluster(self, cluster: object) -> Self:
        raise NotImplementedError

    def has_rows_of(self, other: "Design") -> bool:
        """Whether both have the same rows, response, offset and weights."""
        raise NotImplementedError


@dataclass(frozen=True)
class MemoryDesign(Design):
    matrix: ModelMatrix
    frame: pd.DataFrame
    has_rows: ClassVar[bool] = True

    @property
    def index(self) -> pd.Index:
        complete = self.matrix.complete
        return self.frame.index.copy() if complete is None else self.frame.index[complete]

    def check_callers_code(self) -> None:
        spec, matrix = self.spec, self.matrix
        if not spec.runs_callers_code or spec.nonlocal_terms:
            return
        if not set(spec.required) <= set(frames.Columns(self.frame).names):
            return
        some = np.linspace(0, matrix.X.shape[1] - 1, _ROWS_CHECKED).astype(int)
        rows = some if matrix.complete is None else np.flatnonzero(matrix.complete)[some]
        with gathered(warn=False):
            again = spec.build(spec.read(self.frame.iloc[rows], {}, response=False))
        unchanged = again.complete is None and all(
            np.allclose(dense(now), dense(then[..., some]), rtol=1e-9, atol=1e-13)
            for now, then in ((again.X, matrix.X), (again.offset, matrix.offset))
            if now is not None and then is not None
        )
        if not unchanged:
            doubt(
                "The formula no longer gives the values that it gave in the fit: a function or "
                "object that it uses has changed, or reads other rows. These results do not follow "
                "from the fit. Make the term a column, and fit again.",
                DataWarning,
            )

    def rows(self, drop_zero_weights: bool = True) -> MemoryRows:
        return MemoryRows(self.matrix.block(drop_zero_weights))

    def weighted_rows(self, values: Floats) -> Floats:
        """Of values for each complete row, those of the rows that have a weight."""
        w = self.matrix.sides.get("weights")
        return values if w is None or w.all() else values[..., w > 0]

    def weighted_response(self) -> Floats:
        """As the formula gives it, in the rows that have a weight."""
        return self.weighted_rows(np.asarray(self.matrix.response))

    def side_levels(self, name: str, given: object) -> list[Any]:
        """What the codes of a side column of labels stand for."""
        return cast(Labels, side_value(name, given, frames.Columns(self.frame))).levels

    def side(self, name: str) -> Floats:
        return self.weighted_rows(self.matrix.sides[name])

    def table(self, function: PerRow, columns: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(function(self.matrix), self.index, columns, copy=False)

    def with_cluster(self, cluster: object) -> Self:
        columns, matrix = frames.Columns(self.frame), self.matrix
        if isinstance(cluster, str) and cluster not in columns:
            raise FormulaError(
                f"{columns.not_found(cluster)} A result knows the frame as it was at the fit, and "
                f"once stored only the formula's columns. Pass cluster=data[{cluster!r}] instead."
            )
        codes = side_value("cluster", cluster, columns).vector
        codes = labelled(codes if matrix.complete is None else codes[matrix.complete])
        return replace(self, matrix=replace(matrix, sides=matrix.sides | {"cluster": codes}))

    def has_rows_of(self, other: Design) -> bool:
        def vectors(matrix: ModelMatrix) -> list[Any]:
            return [matrix.response, matrix.offset, matrix.groups, matrix.sides.get("weights")]

        if not (isinstance(other, MemoryDesign) and self.index.equals(other.index)):
            return False
        return all(map(np.array_equal, vectors(self.matrix), vectors(other.matrix)))


def labelled(cluster_codes: Ints) -> Ints:
    """Clusters that are given after the fit may not drop rows."""
    if count := int(np.count_nonzero(cluster_codes < 0)):
        raise DataError(
            f"cluster is missing in {counted(count, 'row')} of the fit. Give cluster= to "
            "quantreg(), which drops those rows before it fits."
        )
    return cluster_codes


def in_memory(design: Design, what: str) -> MemoryDesign:
    design.require_rows(what)
    if not isinstance(design, MemoryDesign):
        raise UnavailableError(f"{what} is not supported on a Dask frame. Fit a sample in memory.")
    return design
