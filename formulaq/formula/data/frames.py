"""Turns what users pass as data into a pandas frame, and its columns into plain types."""

import difflib
import sys
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from formulaq._checks import listing
from formulaq._types import Floats
from formulaq.errors import ArgumentError, ArgumentTypeError, DataError, FormulaError

_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")


def is_dask(data: object) -> bool:
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(data, module.DataFrame)


def refuse_dask(data: object, what: str) -> None:
    if is_dask(data):
        raise ArgumentError(f"{what} is not supported on a Dask frame.")


def as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        frame = data
    elif isinstance(data, pd.Series):
        frame = data.to_frame()
    elif isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
        frame = _from_columns(data)
    elif (converted := _foreign(data)) is not None:
        frame = converted
    else:
        raise ArgumentTypeError(
            "data must be a pandas, Polars or Dask DataFrame, an Arrow table or a dict of "
            f"columns, not {type(data).__name__}."
        )
    if isinstance(frame.columns, pd.MultiIndex):
        raise DataError(
            "The columns have several levels of names. Flatten them first, for example with "
            "data.columns = ['_'.join(map(str, name)) for name in data.columns]."
        )
    return frame


def _foreign(data: Any) -> pd.DataFrame | None:
    from formulaq.formula.data import foreign  # narwhals takes time to import

    frame = foreign.to_pandas(data)
    return None if frame is None else pd.DataFrame(frame)


def as_column(values: Any) -> pd.Series:
    """Of anything flat."""
    return as_frame(values).iloc[:, 0] if hasattr(values, "to_pandas") else pd.Series(values)


def _from_columns(data: Any) -> pd.DataFrame:
    try:
        if isinstance(data, np.ndarray):
            return pd.DataFrame(data)
        scalars = all(np.ndim(column) == 0 for column in data.values())
        return pd.DataFrame([dict(data)] if scalars else dict(data))
    except ValueError:
        shapes = listing(f"{name}: {np.shape(column)}" for name, column in data.items())
        raise DataError(f"The columns must be flat and of one length ({shapes}).") from None


def array_frame(values: Any, what: str) -> pd.DataFrame:
    """A frame as it is, or an array with its columns named x1, x2, ..."""
    if hasattr(values, "to_pandas") and not hasattr(values, "schema") and np.ndim(values) == 1:
        values = as_column(values)
        values = values.rename(values.name or None)
    if isinstance(values, pd.Series) and values.name is None:
        return values.to_frame("x1")
    if not isinstance(values, np.ndarray | list | tuple) or np.asarray(values[:0]).dtype.names:
        return as_frame(values)
    try:
        array = values if isinstance(values, np.ndarray) else np.array(values)
    except ValueError:
        raise DataError(f"The rows of {what} must be of one length.") from None
    if array.ndim not in (1, 2):
        raise DataError(f"{what} must have one or two dimensions, not {array.ndim}.")
    array = array[:, None] if array.ndim == 1 else array
    return pd.DataFrame(array, columns=[f"x{j + 1}" for j in range(array.shape[1])], copy=False)


def snapshot(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy that later edits of `frame` do not reach. From pandas 3 on, that costs nothing."""
    return frame.copy(deep=pd.__version__.startswith("2."))


class Columns:
    """The columns of a frame, by their names as text."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self._labels = frame.columns.tolist()
        self._positions: dict[str, list[int]] = {}
        for position, label in enumerate(self._labels):
            self._positions.setdefault(str(label), []).append(position)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._positions)

    def __contains__(self, name: str) -> bool:
        return name in self._positions

    def label(self, name: str) -> Any:
        return self._labels[self._position(name)]

    def floats(self, name: str) -> Floats | None:
        """A column's own array, if that is float64. Making a Series would count in a small fit.
        The method is private to pandas, so it may be gone."""
        read = getattr(self.frame, "_get_column_array", None)
        array = read(self._position(name)) if read else None
        return array if type(array) is np.ndarray and array.dtype == np.float64 else None

    def _position(self, name: str) -> int:
        if name not in self._positions:
            raise self.not_found(name)
        if (count := len(self._positions[name])) > 1:
            raise DataError(
                f"The data have {count} columns named {name!r}. Rename them, or "
                "keep the first with data.loc[:, ~data.columns.duplicated()]."
            )
        return self._positions[name][0]

    def __getitem__(self, name: str) -> pd.Series:
        return self.frame[self.label(name)]

    def not_found(self, name: str) -> FormulaError:
        return FormulaError(f"There is no column named {name!r}. {self._advice(name)}")

    def _advice(self, name: str) -> str:
        for column in self.names:
            for separator in ";\t|, ":
                fields = [_simplified(field) for field in column.split(separator)]
                joined = len(fields) > 1 and (separator != " " or len(self.names) == 1)
                if joined and _simplified(name) in fields:
                    return (
                        f"The header {column!r} holds several names: read the file with "
                        f"read_csv(..., sep={separator!r}), and decimal=',' if it uses commas."
                    )
        if name in self.frame.index.names:
            return "It is in the index: use data.reset_index()."
        simplified = {_simplified(column): column for column in self.names}
        for close in difflib.get_close_matches(_simplified(name), simplified, 1):
            column = simplified[close]
            if column != column.strip().strip("\ufeffï»¿"):
                return (
                    f"The nearest is {column!r}, with stray characters. Clean the header with "
                    "data.columns.str.strip(), or read_csv(..., encoding='utf-8-sig')."
                )
            plain = column.replace(".", "_").isidentifier()
            return f"Did you mean {column!r}{'' if plain else ', written in backticks'}?"
        if any(name in str(row) for row in self.frame.head(5).reset_index().to_numpy().tolist()):
            return "The header seems to lie below the first line: use read_csv(..., skiprows=)."
        return f"The columns are {listing(map(repr, self.names), 10)}."


def _simplified(name: str) -> str:
    name = unicodedata.normalize("NFKC", name.removeprefix("ï»¿"))
    return name.strip("\ufeff\"' \t").casefold()


def plain(column: pd.Series) -> pd.Series:
    """Numbers as float64 or int64, with NaN for gaps. Other columns stay as they are."""
    dtype = column.dtype
    if dtype == np.float64 or isinstance(dtype, pd.CategoricalDtype):
        return column
    if isinstance(dtype, pd.SparseDtype):
        return plain(pd.Series(np.asarray(column), index=column.index))
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        return pd.Series(column.array.__arrow_array__().to_pandas().array, index=column.index)
    held = _held(column) if dtype == np.dtype(object) else None
    if held == "boolean" or (held is None and types.is_bool_dtype(dtype)):
        return column.astype("boolean" if column.hasnans else bool)
    if held in _NUMBER_KINDS or (held is None and dtype.kind in "iuf") or "decimal" in str(dtype):
        whole = (held == "integer" or dtype.kind in "iu") and not column.hasnans
        if whole and (dtype.kind == "i" or not len(column) or abs(column).max() < 2**63):
            return column.astype(np.int64)
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), index=column.index)
    return column


def is_single(column: pd.Series) -> bool:
    """Whether it holds float32 numbers, as Stata's files do."""
    dtype: Any = column.dtype
    dtype = dtype.categories.dtype if isinstance(dtype, pd.CategoricalDtype) else dtype
    return bool(getattr(dtype, "numpy_dtype", dtype) == np.float32)


def is_rounded(column: pd.Series) -> bool:
    """Whether float32 has cost its numbers digits: some fill it to the last bits."""
    if column.dtype == np.float64 or not is_single(column):
        return False
    values = column.to_numpy(dtype=np.float32, na_value=np.nan)
    return bool(np.any(values[~np.isnan(values)].view(np.uint32) & 0b11))


def _held(column: pd.Series) -> str:
    """pandas' name for the type of the objects in a column."""
    if len(column) and isinstance(column.iat[0], str):
        return "string"  # so not all numbers, and the rest need not be read
    return types.infer_dtype(column.dropna())


def is_date(column: pd.Series) -> bool:
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    dates = ("date", "datetime", "datetime64", "time", "timedelta", "period")
    return column.dtype == np.dtype(object) and _held(column) in dates
