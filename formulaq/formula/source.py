"""Where a result's rows are: the one interface to a frame in memory and to a Dask frame."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from formulaq._checks import counted
from formulaq._storage import stored_as
from formulaq._types import Floats
from formulaq.errors import ArgumentTypeError, DataError, FormulaError, UnavailableError
from formulaq.formula import frames, values
from formulaq.formula.design import Blueprint, build_design
from formulaq.formula.reading import Request, side_column
from formulaq.formula.recipe import Matrix, Recipe
from formulaq.rows.block import Block
from formulaq.rows.memory import MemoryRows
from formulaq.rows.passes import Rows

PerRow = Callable[[Matrix], Floats]  # gives rows x columns


class Source(Protocol):
    def rows(self, to_block: Callable[[Matrix], Block], n: int) -> Rows: ...

    def table(self, function: PerRow, columns: pd.Index) -> Any:
        """A frame with a row for each complete row, on the user's index."""

    def with_cluster(self, cluster: Any) -> "Source": ...


def open_source(
    text: str,
    data: Any,
    namespace: Mapping[str, Any],
    request: Request,
    missing: str,
    progress: bool | None,
) -> tuple[Blueprint, Source]:
    if not isinstance(text, str):
        raise ArgumentTypeError(
            f"formula must be text such as 'y ~ x', not {type(text).__name__}. The order of the "
            "arguments is quantreg(formula, data) and robust_cov(data, formula)."
        )
    if frames.is_dask(data):
        from formulaq.formula.partitioned import open_partitioned

        return open_partitioned(text, data, namespace, request, missing, progress)
    frame = frames.as_frame(data)
    blueprint, matrix = build_design(text, frame, namespace, request, missing)
    return blueprint, FrameSource(matrix, frames.snapshot(frame), blueprint.recipe.required)


@stored_as("frame source")
@dataclass(frozen=True)
class FrameSource:
    matrix: Matrix
    frame: pd.DataFrame
    required: tuple[str, ...]

    def for_storage(self) -> "FrameSource":
        used = [str(label) in self.required for label in self.frame.columns]
        return replace(self, frame=self.frame.loc[:, used])

    @property
    def index(self) -> pd.Index:
        kept = self.matrix.kept
        return self.frame.index.copy() if kept is None else self.frame.index[kept]

    def rows(self, to_block: Callable[[Matrix], Block], n: int) -> Rows:
        return MemoryRows(to_block(self.matrix))

    def table(self, function: PerRow, columns: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(function(self.matrix), self.index, columns, copy=False)

    def with_cluster(self, cluster: Any) -> "FrameSource":
        columns = frames.Columns(self.frame)
        if isinstance(cluster, str) and cluster not in columns:
            raise FormulaError(
                f"{columns.not_found(cluster)} A result knows the frame as it was at the fit, and "
                f"once stored only the formula's columns. Pass cluster=data[{cluster!r}] instead."
            )
        column = side_column("cluster", cluster, columns)
        codes = values.labels_of("cluster", column).codes
        codes = codes if self.matrix.kept is None else codes[self.matrix.kept]
        if codes.min() < 0:
            raise unlabelled_rows(int(np.count_nonzero(codes < 0)))
        return replace(self, matrix=replace(self.matrix, cluster=codes))


def unlabelled_rows(count: int) -> DataError:
    return DataError(
        f"cluster is missing in {counted(count, 'row')} of the fit. Give cluster= to quantreg(), "
        "which drops those rows before it fits."
    )


def require(source: Source | None, what: str) -> Source:
    if source is None:
        raise UnavailableError(
            f"{what} needs the rows of the fit, which this result no longer holds: it was stored "
            "from a Dask frame, or remove_data() was called."
        )
    return source


def in_memory(source: Source | None, what: str) -> FrameSource:
    source = require(source, what)
    if not isinstance(source, FrameSource):
        raise UnavailableError(f"{what} is not supported on a Dask frame. Fit a sample in memory.")
    return source


def table_for_new(recipe: Recipe, new: Any, function: PerRow, columns: pd.Index) -> Any:
    """`function` of new rows: a row for each of them, NaN where it is incomplete."""
    if frames.is_dask(new):
        from formulaq.formula.partitioned import lazy_table_for_new

        return lazy_table_for_new(recipe, new, function, columns)
    frame = recipe.new_frame(new)
    matrix = recipe.matrix_for(frame)
    return pd.DataFrame(with_gaps(function(matrix), matrix), frame.index, columns, copy=False)


def with_gaps(known: Floats, matrix: Matrix) -> Floats:
    if matrix.kept is None:
        return known
    table = np.full((len(matrix.kept), *known.shape[1:]), np.nan)
    table[matrix.kept] = known
    return table
