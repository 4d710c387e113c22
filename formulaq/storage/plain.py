"""State as built-in containers and NumPy arrays, so that no release of pandas can break it."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from formulaq.errors import StorageError
from formulaq.rows.sparse import compressed, csr, is_sparse

FORMAT_VERSION = 2
State = dict[str, Any]
_TAG = "__formulaq__"


class OldRecord(SimpleNamespace):
    """One of the records of format 1."""


def pick(record: object, names: str) -> State:
    return {name: getattr(record, name) for name in names.split()}


def pack(state: State) -> State:
    return {"format_version": FORMAT_VERSION, "state": _encode(state)}


def unpack(packed: State, *migrations: Callable[[Any], State]) -> State:
    """`migrations` lead from format 1 to 2, from 2 to 3, and so on."""
    version = packed.get("format_version", 1)
    if version > FORMAT_VERSION:
        raise StorageError(
            f"This result was stored in format {version}, and this formulaq reads formats up to "
            f"{FORMAT_VERSION}. Upgrade formulaq to open it."
        )
    # In format 1, all but fits and covariances were pickled as their bare attributes.
    state = _decode(packed["state"]) if "format_version" in packed else packed
    for migrate in migrations[version - 1 :]:
        state = migrate(state)
    return state


def _encode(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        columns = [(name, _encode_values(value[name])) for name in value]
        return {_TAG: "frame", "columns": columns, "index": _encode(value.index)}
    if isinstance(value, pd.Series):
        return {_TAG: "series", "values": _encode_values(value), "index": _encode(value.index)}
    if isinstance(value, pd.Index):
        return _encode_index(value)
    if is_sparse(value):
        return {_TAG: "sparse", "arrays": compressed(value), "variables": value.shape[0]}
    if isinstance(value, pd.Interval):
        ends = [_encode(value.left), _encode(value.right)]
        return {_TAG: "interval", "ends": ends, "closed": value.closed}
    if type(value) is dict and all(type(key) is str and key != _TAG for key in value):
        return {key: _encode(item) for key, item in value.items()}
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


def _extension_array(items: list[Any], dtype: Any) -> Any:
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
    "sparse": lambda arrays, variables: csr(arrays[2], arrays[1], arrays[0], variables).T,
    "extension": _extension_array,
    "categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(codes, levels, ordered),
    "zoned": lambda utc, zone: pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).array,
    "interval": lambda ends, closed: pd.Interval(ends[0], ends[1], closed),
    "range": lambda range, name: pd.RangeIndex(*range).rename(name),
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
    fields = {name: _decode(item) for name, item in value.items() if name != _TAG}
    return _BUILDERS.get(value[_TAG], OldRecord)(**fields) if _TAG in value else fields
