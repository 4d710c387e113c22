"""R's vectors: how they are made, coerced and recycled.

A value is a scalar, a `Vector` of constants, or a column: a Series on the index of the data.
NaN is missing in all of them.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from formulaq.formula import limits


class Vector(list[Any]):
    """To a formula's operators this is R's vector. To a Python function it is a list."""

    def array(self) -> Any:
        texts = any(isinstance(item, str) for item in self)
        return np.array(self, dtype=object if texts else None)


def items(value: Any) -> list[Any]:
    if isinstance(value, np.ndarray | pd.Series | pd.Index):
        return list(np.ravel(value).tolist() if value.ndim != 1 else value.tolist())
    many = isinstance(value, Iterable) and not isinstance(value, str)
    return list(value) if many else [] if value is None else [value]


def as_float(value: Any) -> Any:
    if isinstance(value, pd.Series):
        return pd.Series(value.to_numpy(dtype=float, na_value=np.nan), index=value.index)
    return np.asarray(value, dtype=float)[()]


def like(model: Any, values: Any) -> Any:
    """`values`, as a column, vector or scalar as `model` is."""
    if isinstance(model, pd.Series):
        return pd.Series(values, index=model.index)
    return Vector(items(values)) if np.ndim(model) else items(values)[0]


def first_column(*values: Any) -> Any:
    """The value whose form the result of an elementwise function takes."""
    columns = (value for value in values if isinstance(value, pd.Series))
    return next(columns, max(values, key=np.ndim))


def as_text(item: Any) -> Any:
    """As R writes it. A missing value stays one."""
    if isinstance(item, bool | np.bool_):
        return str(item).upper()
    if isinstance(item, pd.Timestamp):
        return str(item).removesuffix(" 00:00:00")
    return np.nan if pd.isna(item) else f"{item:.15g}" if isinstance(item, float) else str(item)


def has_text(value: Any) -> bool:
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        value = value.dtype.categories
    if isinstance(value, pd.Series | pd.Index | np.ndarray):
        if value.dtype.kind not in "OU":
            return False
        value = pd.Series(np.ravel(value)).dropna().head(100)
    return any(isinstance(item, str) for item in items(value))


def as_character(x: Any) -> Any:
    codes, distinct = pd.factorize(x if isinstance(x, pd.Series) else pd.Series(items(x)))
    # A float32 is written at its own precision.
    single = getattr(x, "dtype", None) == np.float32
    values = [float(str(np.float32(v))) for v in distinct] if single else distinct.tolist()
    return like(x, np.array([*map(as_text, values), np.nan], dtype=object)[codes])


def combine(*values: Any) -> Vector:
    """c(): text among numbers makes all of them text, and numbers make TRUE a number."""
    found = [item for value in values for item in items(value)]
    if any(isinstance(item, str) for item in found):
        return Vector(map(as_text, found))
    if all(isinstance(item, bool) or pd.isna(item) for item in found):
        return Vector(found)
    return Vector(int(item) if isinstance(item, bool) else item for item in found)


def recycled(values: Iterable[Any], n_rows: int | None) -> list[Any]:
    """Operands that can meet elementwise. `n_rows` is given if one of them is a column."""
    arrays = [value.array() if isinstance(value, Vector) else value for value in values]
    lengths = [len(a) if isinstance(a, np.ndarray) and a.ndim == 1 else None for a in arrays]
    longest = n_rows or max(filter(None, lengths), default=0)
    for at, length in enumerate(lengths):
        if length == 1:
            arrays[at] = arrays[at][0]
        elif length and length != longest:
            if n_rows:
                raise ValueError(
                    f"a vector of {length} values meets a column of {n_rows:,}, and R would "
                    "recycle it along the rows. To test membership write x %in% c(...)"
                )
            if longest % length:
                raise ValueError(f"vectors of {length} and {longest} values cannot be recycled")
            arrays[at] = np.resize(arrays[at], longest)
    return arrays


def counted(length: float) -> int:
    if not 0 <= length <= limits.VECTOR_LENGTH:
        raise ValueError(f"it has {length:,.0f} values; the limit is {limits.VECTOR_LENGTH:,}")
    return math.ceil(length)


def colon(start: float, end: float) -> Vector:
    return seq(start, end)


def seq(
    from_: Any = None,
    to: float | None = None,
    by: float | None = None,
    length_out: float | None = None,
    along_with: Any = None,
) -> Vector:
    if np.ndim(from_) and to is None:
        from_, along_with = None, from_
    length_out = length_out if along_with is None else len(along_with)
    if length_out is not None:
        count = counted(length_out)
        if from_ is not None and to is not None:
            if by is not None:
                raise ValueError("seq() takes at most three of from, to, by and length.out")
            return Vector(np.linspace(from_, to, count).tolist())
        step = 1 if by is None else by
        first = to - (count - 1) * step if to is not None else 1 if from_ is None else from_
        return Vector((first + step * np.arange(count)).tolist())
    first, last = (1, from_) if to is None else (1 if from_ is None else from_, to)
    step = (1 if last >= first else -1) if by is None else by
    if not step or (last - first) / step < 0:
        raise ValueError(f"by={step} does not lead from {first} to {last}")
    values = first + step * np.arange(counted(np.floor((last - first) / step + 1e-10) + 1))
    return Vector(
        (np.minimum if step > 0 else np.maximum)(values, last).astype(values.dtype).tolist()
    )


def rep(x: Any, times: Any = 1, each: int = 1, length_out: float | None = None) -> Vector:
    values = Vector(items(x)).array()
    counted(each * (np.sum(times) if np.ndim(times) else times * len(values)))
    values = np.repeat(values, int(each))
    values = np.repeat(values, times) if np.ndim(times) else np.tile(values, int(times))
    return Vector(
        (values if length_out is None else np.resize(values, counted(length_out))).tolist()
    )


def cbind(*columns: Any, **named: Any) -> Any:
    parts = [np.asarray(as_float(column)) for column in (*columns, *named.values())]
    n_rows = max(len(part) for part in parts if part.ndim)
    return np.column_stack([part if part.ndim else np.full(n_rows, part) for part in parts])
