"""What a variable learns from the rows of the fit, and keeps for new rows."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from formulaq.doubts import doubt
from formulaq.errors import DataError, DataWarning, FormulaError
from formulaq.formula import limits
from formulaq.formula.data import frames
from formulaq.formula.functions import vectors
from formulaq.formula.functions.factors import Learn
from formulaq.formula.functions.transforms import Poly, Transform
from formulaq.formula.variables import calls, captured
from formulaq.formula.variables.scope import Key, Scope


class Unlearned(Exception):
    """A partition met a transform whose state must first be learnt from all partitions."""

    def __init__(self, key: Key, transform: Transform, summary: Any) -> None:
        self.key, self.transform, self.summary = key, transform, summary


def remember(scope: Scope, key: Key, statistic: Any, parts: list[Key]) -> Any:
    """Keep a statistic in place of those that it was made from."""
    if scope.partitioned:
        raise _not_in_pieces(key, "Compute the statistic first and write its value.")
    statistic = statistic.array() if isinstance(statistic, vectors.Vector) else statistic
    if scope.learning:
        for part in parts:
            del scope.memory[part]
        scope.memory[key] = {"constant": statistic}
    elif not parts:  # an earlier release made the fit, and did not keep this
        doubt(f"{key[0]} takes a statistic afresh from the new rows. Fit it again.", DataWarning)
    return statistic


def learner(scope: Scope, key: Key) -> Learn:
    def learn(find: Callable[[], Any]) -> Any:
        if key not in scope.memory and scope.learning and (found := find()) is not None:
            if scope.partitioned:
                raise _not_in_pieces(key, "Give its levels or breaks, or make it a column first.")
            scope.memory[key] = {"learnt": found}
        return scope.memory.get(key, {}).get("learnt")

    return learn


def transformed(
    scope: Scope,
    key: Key,
    name: str,
    kind: type[Transform],
    arguments: list[Any],
    keywords: dict[str, Any],
) -> Any:
    if not arguments and "x" not in keywords:
        raise TypeError(f"{name}() needs a column")
    columns = [keywords.pop("x") if "x" in keywords else arguments.pop(0)]
    while kind is Poly and arguments and isinstance(arguments[0], pd.Series):
        columns.append(arguments.pop(0))
    if any(isinstance(column, pd.Series) and frames.is_date(column) for column in columns):
        raise TypeError("convert dates to a number first, as in as.numeric(d)")
    transform = calls.call_as_in_r(name, kind, arguments, keywords)
    x = np.asarray(vectors.as_float(columns[0])) if len(columns) == 1 else vectors.cbind(*columns)
    limits.check_basis(transform.width(x), len(x), scope.has_all_rows)
    if np.isinf(x).any():
        raise DataError(f"{key[0]} is given {int(np.isinf(x).sum()):,} infinite values.")
    present = ~np.isnan(x).any(axis=tuple(range(1, x.ndim)))
    x = x[present]
    if key not in scope.memory:
        if scope.partitioned and transform.needs_all_rows:
            raise _not_in_pieces(key, "Give explicit knots, as in bs(x, knots=c(10, 20)).")
        summary = transform.summarize(x) if len(x) else None
        if scope.partitioned:
            raise Unlearned(key, transform, summary)
        if summary is None:
            raise ValueError("the column has no values")
        scope.memory[key] = transform.combine([summary])
    return _with_gaps(transform.apply(scope.memory[key], x), present)


def patsy_transformed(
    scope: Scope, key: Key, function: Any, arguments: list[Any], keywords: dict[str, Any]
) -> Any:
    if scope.partitioned:
        raise _not_in_pieces(key, "Use bs() or ns() with explicit knots.")
    n_rows = len(scope.index)
    present = np.ones(n_rows, dtype=bool)
    columns = [argument for argument in arguments if captured.is_data(argument, n_rows)]
    for column in columns:
        present &= ~np.asarray(pd.isna(column)).reshape(n_rows, -1).any(axis=1)
    if function.__name__.lower() == "te":
        width = math.prod(math.prod(np.shape(column)[1:]) for column in columns)
        limits.check_basis(width, n_rows, scope.has_all_rows)
    elif isinstance(
        df := keywords.get("df", next(iter(arguments[1:]), None)), int | float | np.number
    ):
        limits.check_basis(float(df), n_rows, scope.has_all_rows)
    arguments = [np.asarray(a)[present] if captured.is_data(a, n_rows) else a for a in arguments]
    transform = function.__patsy_stateful_transform__()
    if key not in scope.memory:
        transform.memorize_chunk(*arguments, **keywords)
        transform.memorize_finish()
        scope.memory[key] = {"attributes": dict(vars(transform))}
    vars(transform).update(scope.memory[key]["attributes"])
    return _with_gaps(np.asarray(transform.transform(*arguments, **keywords)), present)


def _with_gaps(values: Any, present: Any) -> Any:
    if present.all():
        return values
    table = np.full((len(present), *values.shape[1:]), np.nan)
    table[present] = values
    return table


def _not_in_pieces(key: Key, remedy: str) -> FormulaError:
    return FormulaError(f"{key[0]} cannot be computed one partition at a time. {remedy}")
