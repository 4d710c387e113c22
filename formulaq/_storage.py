"""Results as versioned plain state: built-in containers, NumPy arrays and tagged records.

A record is stored under its tag, never its import path, so that modules may move. To change
what a record holds, raise FORMAT_VERSION and add a migration and a fixture for the old version.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from formulaq.errors import StorageError

FORMAT_VERSION = 1
# _MIGRATIONS[v] turns the plain state of version v into that of version v + 1.
_MIGRATIONS: dict[int, Callable[[Any], Any]] = {}

_TAG = "__formulaq__"
_records: dict[str, type] = {}
_tags: dict[type, str] = {}
C = TypeVar("C", bound=type)


def stored_as(tag: str) -> Callable[[C], C]:
    """Register a dataclass. Its `for_storage()`, if it has one, gives the copy to store."""

    def register(record: C) -> C:
        _records[tag], _tags[record] = record, tag
        return record

    return register


def pack(value: Any) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "state": _encode(value)}


def unpack(packed: dict[str, Any]) -> Any:
    version, state = packed["format_version"], packed["state"]
    if version > FORMAT_VERSION:
        raise StorageError(
            f"This result was stored in format {version}, and this formulaq reads formats up to "
            f"{FORMAT_VERSION}. Upgrade formulaq to open it."
        )
    for step in range(version, FORMAT_VERSION):
        state = _MIGRATIONS[step](state)
    return _decode(state)


def _encode(value: Any) -> Any:
    if type(value) in _tags:
        record = value.for_storage() if hasattr(value, "for_storage") else value
        fields = {f.name: _encode(getattr(record, f.name)) for f in dataclasses.fields(record)}
        return {_TAG: _tags[type(value)], **fields}
    if isinstance(value, pd.DataFrame):
        columns = [(name, _encode_values(value[name])) for name in value]
        return {_TAG: "frame", "columns": columns, "index": _encode(value.index)}
    if isinstance(value, pd.Series):
        return {_TAG: "series", "values": _encode_values(value), "index": _encode(value.index)}
    if isinstance(value, pd.Index):
        return _encode_index(value)
    if isinstance(value, pd.Interval):
        ends = [_encode(value.left), _encode(value.right)]
        return {_TAG: "interval", "ends": ends, "closed": value.closed}
    if type(value) is dict:
        return {_TAG: "dict", "items": [(_encode(k), _encode(v)) for k, v in value.items()]}
    if type(value) in (list, tuple):
        return type(value)(_encode(item) for item in value)
    return value


def _encode_index(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.RangeIndex):
        return {_TAG: "range", "range": (index.start, index.stop, index.step), "name": index.name}
    if isinstance(index, pd.MultiIndex):
        levels = [_encode_index(level) for level in index.levels]
        return {_TAG: "multi", "levels": levels, "codes": [np.array(c) for c in index.codes]}
    freq = index.freqstr if isinstance(index, pd.DatetimeIndex) else None
    return {_TAG: "index", "values": _encode_values(index), "name": index.name, "freq": freq}


def _encode_values(values: Any) -> dict[str, Any]:
    dtype = values.dtype
    if isinstance(dtype, np.dtype):
        return {_TAG: "array", "values": np.array(values)}
    if isinstance(dtype, pd.CategoricalDtype):
        codes, levels = np.array(values.array.codes), _encode_index(dtype.categories)
        return {_TAG: "categorical", "codes": codes, "levels": levels, "ordered": dtype.ordered}
    if isinstance(dtype, pd.DatetimeTZDtype):
        utc = np.array(values.array.tz_convert(None))
        return {_TAG: "zoned", "utc": utc, "zone": dtype.tz}
    items = [
        None if gone else _encode(item) for item, gone in zip(values.tolist(), pd.isna(values))
    ]
    return {_TAG: "extension", "items": items, "dtype": str(dtype)}


def _extension_array(items: list[Any], dtype: str) -> Any:
    try:
        return pd.array(items, dtype=dtype)
    except (TypeError, ImportError, NotImplementedError):  # a type that this install lacks
        return pd.array(items)


def _index(values: Any, name: Any, freq: str | None) -> pd.Index:
    if freq is not None:
        try:
            return pd.DatetimeIndex(values, name=name, freq=freq)
        except ValueError:  # a custom calendar, which its abbreviation does not describe
            pass
    return pd.Index(values, name=name, dtype=values.dtype, tupleize_cols=False)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "dict": lambda items: dict(items),
    "array": lambda values: values,
    "extension": _extension_array,
    "categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(codes, levels, ordered),
    "zoned": lambda utc, zone: pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).array,
    "interval": lambda ends, closed: pd.Interval(*ends, closed=closed),
    "range": lambda range, name: pd.RangeIndex(*range, name=name),
    "multi": lambda levels, codes: pd.MultiIndex(levels, codes, names=[i.name for i in levels]),
    "index": _index,
    "series": lambda values, index: pd.Series(values, index=index),
    "frame": lambda columns, index: pd.DataFrame(dict(columns), index=index),
}


def _decode(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_decode(item) for item in value)
    if type(value) is not dict:
        return value
    tag = value[_TAG]
    fields = {name: _decode(item) for name, item in value.items() if name != _TAG}
    return (_BUILDERS.get(tag) or _records[tag])(**fields)
