"""R's functions of a whole column. They leave missing values out, whatever `na.rm` says."""

import builtins
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from formulaq.formula.data import frames
from formulaq.formula.functions import vectors
from formulaq.formula.functions.vectors import Vector, as_float, combine, items, like

_QUANTILE_TYPES = [
    *("inverted_cdf", "averaged_inverted_cdf", "closest_observation"),
    *("interpolated_inverted_cdf", "hazen", "weibull", "linear", "median_unbiased"),
    "normal_unbiased",
]


def _present(*values: Any) -> pd.Series:
    alone = len(values) == 1 and isinstance(values[0], pd.Series)
    return frames.plain(values[0] if alone else pd.Series(combine(*values))).dropna()


def statistic(method: str) -> Callable[..., Any]:
    def of_one(x: Any, *, na_rm: bool = True) -> Any:
        return getattr(_present(x), method)()

    def of_all(*values: Any, na_rm: bool = True) -> Any:
        return getattr(_present(*values), method)()

    return of_all if method in ("min", "max") else of_one


def mean(x: Any, trim: float = 0.0, na_rm: bool = True) -> Any:
    values = _present(x)
    cut = min(int(len(values) * trim), (len(values) - 1) // 2)
    return (values.sort_values().iloc[cut:-cut] if cut > 0 else values).mean()


def weighted_mean(x: Any, w: Any, na_rm: bool = True) -> float:
    values, weights = np.asarray(as_float(x)), np.asarray(as_float(w))
    present = ~np.isnan(values + weights)
    return float(np.average(values[present], weights=weights[present]))


def quantile(
    x: Any,
    probs: Any = (0, 0.25, 0.5, 0.75, 1),
    na_rm: bool = True,
    names: bool = True,
    type: int = 7,
) -> Any:
    method: Any = _QUANTILE_TYPES[type - 1]
    return np.quantile(as_float(_present(x)), np.asarray(probs, dtype=float), method=method)


def iqr(x: Any, na_rm: bool = True) -> float:
    return float(np.ptp(quantile(x, [0.25, 0.75])))


def mad(x: Any, constant: float = 1.4826, na_rm: bool = True) -> float:
    values = _present(x)
    return constant * float((values - values.median()).abs().median())


def range_(*values: Any, na_rm: bool = True) -> Any:
    """R's, or Python's where all arguments are whole numbers."""
    if all(isinstance(value, int | np.integer) for value in values):
        vectors.counted(len(numbers := builtins.range(*values)))
        return numbers
    return Vector([_present(*values).min(), _present(*values).max()])


def sum_(*values: Any, na_rm: bool = True) -> Any:
    """R's, or Python's of a list of columns."""
    if type(values[0]) in (list, tuple) and any(np.ndim(item) for item in values[0]):
        return builtins.sum(*values)
    return _present(*values).sum()


def diff(x: Any) -> Vector:
    if isinstance(x, pd.Series):
        raise TypeError(f"diff() of a column is a row short. Write {x.name or '(...)'}.diff()")
    return Vector(np.diff(items(x)).tolist())


def unique(x: Any) -> Vector:
    return Vector(pd.Series(items(x)).unique().tolist())


def sort(x: Any, decreasing: bool = False) -> Vector:
    return Vector(_present(x).sort_values(ascending=not decreasing).tolist())


def rank(x: Any, ties_method: str = "average") -> Any:
    method: Any = ties_method
    return like(x, pd.Series(items(x)).rank(method=method, na_option="keep").array)


def cumsum(x: Any) -> Any:
    return like(x, np.cumsum(np.asarray(as_float(x))))


def ave(x: Any, *groups: Any, FUN: Callable[[Any], Any] = mean) -> Any:
    keys = [np.asarray(group, dtype=object) for group in groups] or [np.zeros(len(x))]
    return as_float(x).groupby(keys).transform(FUN)
