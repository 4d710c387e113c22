"""The functions and constants that a formula may use without an import."""

import operator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from formulaq._checks import listing
from formulaq.formula.data import frames, text
from formulaq.formula.functions import operators
from formulaq.formula.functions.transforms import TRANSFORMS


@dataclass(frozen=True)
class Category:
    """A column that the user declared categorical."""

    values: Any
    contrast: Any = None
    levels: Any = None
    labels: Any = None
    reference: Any = None
    strict: bool = True  # patsy refuses values outside `levels`; R makes them missing


def C(data: Any, contrast: Any = None, levels: Any = None) -> Category:
    given = data if isinstance(data, Category) else Category(data)
    return replace(
        given,
        contrast=given.contrast if contrast is None else contrast,
        levels=given.levels if levels is None else list(levels),
    )


def factor(x: Any, levels: Any = None, labels: Any = None) -> Category:
    return replace(C(x, levels=levels), labels=labels, strict=False)


def relevel(x: Any, ref: Any) -> Category:
    return replace(C(x), reference=ref)


def identity(x: Any) -> Any:
    return x


def combine(*values: Any) -> list[Any]:
    return [item for value in values for item in (value if np.ndim(value) else [value])]


def sequence(start: float, end: float, by: float | None = None) -> list[Any]:
    step = by or (1 if end >= start else -1)
    return list(start + step * np.arange(int((end - start) / step + 1e-10) + 1))


def log(x: Any, base: float | None = None) -> Any:
    logarithm = np.log(operators.as_float(x))
    return logarithm if base is None else logarithm / np.log(base)


def ifelse(test: Any, yes: Any, no: Any) -> pd.Series:
    test = pd.Series(operators.truth(test))
    chosen = pd.Series(np.where(test.fillna(False).to_numpy(bool), yes, no), index=test.index)
    return chosen.where(test.notna()) if test.hasnans else chosen


def as_numeric(x: Any) -> Any:
    if isinstance(x, Category) or isinstance(getattr(x, "dtype", None), pd.CategoricalDtype):
        raise ValueError("a factor has no one value as a number; convert the column beforehand")
    return operators.as_float(pd.to_numeric(x) if text.is_text(x) else x)


def is_in(x: Any, values: Any) -> Any:
    return pd.Series(x.values if isinstance(x, Category) else x).isin(combine(values))


def cut(
    x: Any, breaks: Any, labels: Any = None, include_lowest: bool = False, right: bool = True
) -> pd.Series:
    if np.ndim(breaks) == 0:
        raise ValueError("give cut() its breaks, as in cut(x, c(0, 10, 20))")
    edges = np.sort(np.array(breaks, dtype=float))
    brackets = ["(]" if right else "[)"] * (len(edges) - 1)
    codes = np.searchsorted(edges, x, side="left" if right else "right") - 1
    if include_lowest:
        closed = 0 if right else -1
        brackets[closed] = "[]"
        codes[np.asarray(x == edges[closed])] = closed % len(brackets)
    codes[codes >= len(brackets)] = -1
    names = [f"{b[0]}{low:g},{high:g}{b[1]}" for b, low, high in zip(brackets, edges, edges[1:])]
    if labels is not None and len(labels) != len(names):
        raise ValueError(f"cut() needs a label for each of {listing(names)}")
    levels = pd.Index(names if labels is None else labels)
    return pd.Series(pd.Categorical.from_codes(codes, levels), x.index)


def _statistic(method: str, x: Any, *arguments: Any, na_rm: bool = True) -> Any:
    return np.asarray(getattr(frames.plain(pd.Series(x)), method)(*arguments))[()]


def _extreme(method: str, *values: Any, na_rm: bool = True) -> Any:
    return _statistic(method, values[0] if len(values) == 1 else combine(*values))


def _quantile(x: Any, probs: Any, na_rm: bool = True) -> Any:
    return _statistic("quantile", x, probs)


_ELEMENTWISE = "exp expm1 log2 log10 log1p sqrt sin cos tan sinh cosh tanh floor trunc sign"
_INVERSES = "sin cos tan sinh cosh tanh"
_FROM_PATSY = ("Treatment", "Sum", "Helmert", "Poly", "Diff", "ContrastMatrix", "cr", "cc", "te")

FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in _ELEMENTWISE.split()},
    **{f"a{name}": getattr(np, f"arc{name}") for name in _INVERSES.split()},
    **{name: getattr(patsy.builtins, name) for name in _FROM_PATSY},
    **{name: partial(_statistic, name) for name in ("mean", "median", "var")},
    **TRANSFORMS,
    "I": identity,
    "offset": identity,
    "C": C,
    "factor": factor,
    "as.factor": factor,
    "relevel": relevel,
    "cut": cut,
    "c": combine,
    "seq": sequence,
    "log": log,
    "abs": np.abs,
    "ceiling": np.ceil,
    "round": lambda x, digits=0: np.round(x, digits),
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    "min": partial(_extreme, "min"),
    "max": partial(_extreme, "max"),
    "sd": partial(_statistic, "std"),
    "quantile": _quantile,
    "ifelse": ifelse,
    "is.na": pd.isna,
    "as.numeric": as_numeric,
    "as.integer": lambda x: np.trunc(as_numeric(x)),
    ":": sequence,
    "%in%": is_in,
    "%%": partial(operators.arithmetic, operator.mod),
    "%/%": partial(operators.arithmetic, operator.floordiv),
}
CONSTANTS: dict[str, Any] = {
    "TRUE": True,
    "FALSE": False,
    "T": True,
    "F": False,
    "NA": np.nan,
    "NULL": None,
    "Inf": np.inf,
    "pi": np.pi,
    "np": np,
    "pd": pd,
}
