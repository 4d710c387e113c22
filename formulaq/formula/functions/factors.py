"""Factors: patsy's C(), and R's functions that make or rearrange levels."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from formulaq._checks import listing
from formulaq.formula import limits
from formulaq.formula.data import frames
from formulaq.formula.functions import vectors
from formulaq.formula.functions.vectors import as_float, as_text, items

# Gives what the fit found, by calling its argument only then. None means nothing to remember.
Learn = Callable[[Callable[[], Any]], Any]
# R's are called with the number of levels, or not at all.
CONTRASTS = {
    "contr.treatment": lambda n=None: patsy.builtins.Treatment(),
    "contr.sum": lambda n=None: patsy.builtins.Sum(),
    "contr.helmert": lambda n=None: patsy.builtins.Helmert(),
    "contr.poly": lambda n=None: patsy.builtins.Poly(),
}


@dataclass(frozen=True)
class Category:
    """A column that the user declared categorical."""

    values: Any
    contrast: Any = None
    levels: Any = None
    labels: Any = None
    reference: Any = None
    strict: bool = True  # patsy refuses values outside `levels`; R makes them missing

    def column(self) -> pd.Series:
        """Its labels, where a term goes on to compute with them."""
        if self.levels is None:
            return pd.Series(self.values).astype("category")
        codes, distinct = pd.factorize(self.values)
        places = np.append(positions_in(distinct.tolist(), self.levels), -1).clip(-1)[codes]
        labels = pd.Index(self.levels if self.labels is None else self.labels)
        labelled = pd.Categorical(labels, labels.unique()).take(places, allow_fill=True)
        return pd.Series(labelled, index=self.values.index)


def positions_in(values: list[Any], levels: list[Any], as_in_r: bool = True) -> list[int]:
    """Where each value stands among `levels`, or -2. A float32 finds the number that it was
    rounded from, and `as_in_r` a number finds its text."""
    exact = {level: position for position, level in enumerate(levels)}
    found = [exact.get(value, -2) for value in values]
    if min(found, default=0) >= 0:
        return found
    rounded = {single(level): at for at, level in enumerate(levels) if single(level) is not None}
    texts = {
        as_text(level): at for at, level in enumerate(levels) if as_in_r and np.isscalar(level)
    }
    for at, value in enumerate(values):
        near = rounded.get(single(value))
        if found[at] < 0 and near is not None and single(value) in (value, levels[near]):
            found[at] = near
        elif found[at] < 0 and np.isscalar(value):
            found[at] = texts.get(as_text(value), -2)
    return found


def single(value: Any) -> float | None:
    """A fraction, rounded to float32."""
    is_fraction = isinstance(value, float) and abs(value) < 2**24 and not value.is_integer()
    return float(np.float32(value)) if is_fraction else None


def C(data: Any, contrast: Any = None, levels: Any = None) -> Category:
    given = data if isinstance(data, Category) else Category(data)
    return replace(
        given,
        contrast=given.contrast if contrast is None else contrast,
        levels=given.levels if levels is None else list(levels),
    )


def factor(
    x: Any,
    levels: Any = None,
    labels: Any = None,
    exclude: Any = np.nan,
    ordered: bool = False,
    *,
    learn: Learn,
) -> Category:
    """`ordered` changes only R's contrasts, which give the same fit."""
    x = x.column() if isinstance(x, Category) and (levels, labels) != (None, None) else x
    excluded = [] if exclude is None else [item for item in items(exclude) if not pd.isna(item)]
    if exclude is None and levels is None:
        return Category(add_na(x), strict=False)
    if levels is None and (labels is not None or excluded):
        levels = learn(lambda: levels_of(x))
    if levels is not None:
        levels = items(levels)
        levels = [v for v, at in zip(levels, positions_in(levels, excluded)) if at < 0]
    if isinstance(labels, str) and len(levels) > 1:
        labels = [f"{labels}{number + 1}" for number in range(len(levels))]
    if labels is not None and len(labels := items(labels)) != len(levels):
        raise ValueError(f"factor() needs a label for each of its levels: {listing(levels)}")
    category = replace(C(x, levels=levels), labels=labels, strict=False)
    merges = labels is not None and len(set(labels)) < len(labels)
    return Category(category.column(), strict=False) if merges else category


def levels_of(x: Any) -> list[Any]:
    """Those that occur, in their order."""
    column = x.column() if isinstance(x, Category) else x.astype("category")
    return column.cat.remove_unused_categories().cat.categories.tolist()


def add_na(x: Any) -> Any:
    column = x.column() if isinstance(x, Category) else x
    return vectors.as_character(column).fillna("<NA>").astype("category")


def relevel(x: Any, ref: Any) -> Category:
    return replace(C(x), reference=ref)


def interaction(
    *factors: Any, sep: str = ".", drop: bool = True, lex_order: bool = False
) -> Category:
    """Combinations that do not occur have no column, whatever `drop` is."""
    first, *others = map(vectors.as_character, factors)
    for other in others:
        first = first.astype(object) + sep + other.astype(object)
    return Category(first)


def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 6,
    ordered_result: bool = False,
    *,
    learn: Learn,
) -> pd.Series:
    if not isinstance(x, pd.Series) or frames.is_date(x):
        raise TypeError("cut() takes a column of numbers. For dates write format(d, '%Y-%m')")
    x = as_float(x)
    if np.ndim(breaks) == 0:
        breaks = learn(lambda: _equal_breaks(x, breaks))
    edges = np.sort(np.array(breaks, dtype=float))
    if len(np.unique(edges)) < len(edges):
        raise ValueError(f"the breaks are not unique: {listing(f'{edge:g}' for edge in edges)}")
    brackets = ["(]" if right else "[)"] * (len(edges) - 1)
    codes = np.searchsorted(edges, x, side="left" if right else "right") - 1
    if include_lowest:
        closed = 0 if right else -1
        brackets[closed] = "[]"
        codes[np.asarray(x == edges[closed])] = closed % len(brackets)
    codes[codes >= len(brackets)] = -1
    if labels is False:
        return pd.Series(np.where(codes < 0, np.nan, codes + 1), x.index)
    digits = next(d for d in range(dig_lab, 18) if len({f"{e:.{d}g}" for e in edges}) == len(edges))
    ends = [f"{edge:.{digits}g}" for edge in edges]
    names = [f"{b[0]}{low},{high}{b[1]}" for b, low, high in zip(brackets, ends, ends[1:])]
    if labels is not None and len(labels) != len(names):
        raise ValueError(f"cut() needs a label for each of {listing(names)}")
    levels = pd.Index(names if labels is None else labels)
    return pd.Series(pd.Categorical(levels, levels.unique()).take(codes, allow_fill=True), x.index)


def _equal_breaks(x: pd.Series, count: float) -> Any:
    """Across the range, which is widened by a thousandth so that it holds its ends."""
    if not 2 <= count <= limits.COLUMNS:
        raise ValueError(f"cut() makes 2 to {limits.COLUMNS:,} intervals, the limit, not {count:,}")
    breaks, margin = np.linspace(x.min(), x.max(), int(count) + 1), (x.max() - x.min()) / 1000
    return np.concatenate([[x.min() - margin], breaks[1:-1], [x.max() + margin]])
