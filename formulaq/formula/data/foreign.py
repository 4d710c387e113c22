"""Polars and Arrow data as pandas holds them, with nothing of their meaning lost."""

from typing import Any

import narwhals as nw
import pandas as pd

from formulaq.errors import ArgumentTypeError


def to_pandas(data: Any) -> pd.DataFrame | None:
    """Of a frame or a single column. None if it is neither."""
    try:
        table = nw.from_native(data, pass_through=True, allow_series=True)
    except nw.exceptions.DuplicateError:  # a fault only if the formula names those columns
        table = None
    if isinstance(table, nw.LazyFrame):
        raise ArgumentTypeError("data is a lazy frame. Collect it first, as in data.collect().")
    table = table.to_frame() if isinstance(table, nw.Series) else table
    if not isinstance(table, nw.DataFrame):
        return data.to_pandas() if hasattr(data, "to_pandas") else None
    special = {name: own for name in table.columns if (own := _special(table[name])) is not None}
    ordinary = table.drop(list(special))
    try:
        frame = ordinary.to_pandas()
    except ImportError:  # Polars converts through pyarrow, which it does not require
        frame = pd.DataFrame({c.name: _ordinary(c) for c in ordinary.iter_columns()})
    for name, values in special.items():
        frame.insert(min(table.columns.index(name), frame.shape[1]), name, values)
    return frame


def _ordinary(column: nw.Series[Any]) -> Any:
    return column.to_numpy() if column.dtype.is_float() else column.to_list()


def _special(column: nw.Series[Any]) -> Any:
    """The values of a column that the library's own conversion would change, or fail on."""
    dtype = column.dtype
    if isinstance(dtype, nw.Enum):
        return pd.Categorical(column.to_list(), list(dtype.categories), ordered=True)
    if dtype == nw.Categorical and column.implementation.is_polars():
        return pd.Categorical(column.to_list())  # Polars' own order is that of first sight
    if dtype in (nw.Int128, nw.UInt128) or (
        dtype.is_nested() and column.implementation.is_polars()
    ):
        return pd.Series(column.to_list(), dtype=object).array
    if dtype in (nw.Int64, nw.UInt64) and column.null_count():
        values = column.fill_null(0).to_numpy()
        if values.max() > 2**53 or values.min() < -(2**53):  # floats would merge them
            return pd.arrays.IntegerArray(values, column.is_null().to_numpy())
    return None
