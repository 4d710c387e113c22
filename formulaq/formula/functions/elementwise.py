"""R's functions of one row at a time, where NumPy's or Python's differ from them."""

import re
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from formulaq.formula.functions import operators
from formulaq.formula.functions.vectors import (
    as_character,
    as_float,
    as_text,
    first_column,
    has_text,
    items,
    like,
)


def identity(x: Any) -> Any:
    return x


def log(x: Any, base: float | None = None) -> Any:
    logarithm = np.log(as_float(x))
    return logarithm if base is None else logarithm / np.log(base)


def special(name: str) -> Callable[[Any], Any]:
    """One of scipy.special, which is imported when it is first called."""

    def function(x: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(as_float(x))

    return function


def pnorm(q: Any, mean: Any = 0.0, sd: Any = 1.0, lower_tail: bool = True) -> Any:
    return special("ndtr")((q - mean) / (sd if lower_tail else -sd))


def qnorm(p: Any, mean: Any = 0.0, sd: Any = 1.0, lower_tail: bool = True) -> Any:
    return mean + special("ndtri")(p) * (sd if lower_tail else -sd)


def dnorm(x: Any, mean: Any = 0.0, sd: Any = 1.0) -> Any:
    return np.exp(-(((x - mean) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))


def round_(x: Any, digits: Any = 0) -> Any:
    """To the nearer of the two decimals on either side, as they are held in floating point."""
    if operators.kind(x) in "iu" and np.all(np.asarray(digits) >= 0):
        return x
    value, scale = as_float(x), 10.0 ** np.round(digits)
    size = np.abs(value)
    below = np.floor(size * scale)
    down, up = below / scale, np.ceil(size * scale) / scale
    margin = (size - down) - (up - size)
    rounded = np.where((margin > 0) | ((margin == 0) & (below % 2 == 1)), up, down)
    result = np.copysign(np.where(size * scale < 1e15, rounded, size), value)
    return result.astype(np.int64) if operators.kind(x) in "iu" else result + 0.0


def signif(x: Any, digits: int = 6) -> Any:
    value = as_float(x)
    scale = 10.0 ** (max(digits, 1) - 1 - np.floor(np.log10(np.abs(value) + (value == 0))))
    return np.rint(value * scale) / scale


def pmin(*values: Any, na_rm: bool = False) -> Any:
    return reduce(np.fmin if na_rm else np.minimum, map(operators.number, values))


def pmax(*values: Any, na_rm: bool = False) -> Any:
    return reduce(np.fmax if na_rm else np.maximum, map(operators.number, values))


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    model, options = first_column(test, yes, no), [yes, no]
    if has_text(yes) or has_text(no):
        options = [np.asarray(as_character(option), dtype=object) for option in options]
    elif any(
        operators.kind(option) == "M" or isinstance(option, pd.Timestamp) for option in options
    ):
        options = [np.asarray(pd.to_datetime(option), dtype="datetime64[us]") for option in options]
    else:
        options = [as_float(option) if operators.has_gaps(option) else option for option in options]
    condition = pd.array(np.ravel(np.asarray(operators.truth(test), dtype=object)), dtype="boolean")
    chosen = pd.Series(np.where(condition.to_numpy(bool, na_value=False), *options))
    unknown = np.broadcast_to(condition.isna(), len(chosen))
    return like(model, (chosen.mask(unknown) if unknown.any() else chosen).array)


def is_in(x: Any, table: Any) -> Any:
    """Numbers and text are compared as text, and a missing value is in a table that has one."""
    column, table = x if isinstance(x, pd.Series) else pd.Series(items(x)), items(table)
    if has_text(column) != has_text(table):
        column, table = as_character(column), list(map(as_text, table))
    (codes, distinct), members = pd.factorize(column), set(table)
    found = np.array([value in members for value in distinct.tolist()], dtype=bool)
    return like(x, np.append(found, pd.isna(table).any() if table else False)[codes])


def xor(x: Any, y: Any) -> Any:
    return operators.truth(x) ^ operators.truth(y)


def find_interval(x: Any, vec: Any) -> Any:
    x = as_float(x)
    return np.searchsorted(vec, x, side="right") + 0 * x


def paste(*parts: Any, sep: str = " ") -> Any:
    """As in R, a missing value is written NA."""
    texts = [pd.Series(items(as_character(part)), dtype=object).fillna("NA") for part in parts]
    joined = reduce(lambda left, right: left + sep + right, (text.to_numpy() for text in texts))
    return like(first_column(*parts), joined)


def _strings(x: Any) -> Any:
    return pd.Series(items(as_character(x)), dtype=object).str


def substr(x: Any, start: int, stop: int) -> Any:
    return like(x, _strings(x).slice(max(int(start) - 1, 0), int(stop)).array)


def grepl(pattern: str, x: Any, ignore_case: bool = False, fixed: bool = False) -> Any:
    if "[:" in pattern and not fixed:
        raise ValueError(r"classes such as [:digit:] are written as in Python: \d")
    search = re.compile(
        re.escape(pattern) if fixed else pattern, re.IGNORECASE * ignore_case
    ).search
    return like(
        x, [isinstance(text, str) and bool(search(text)) for text in items(as_character(x))]
    )


def text_function(method: str) -> Callable[..., Any]:
    def function(x: Any, *arguments: str) -> Any:
        return like(x, getattr(_strings(x), method)(*arguments).infer_objects().array)

    return function
