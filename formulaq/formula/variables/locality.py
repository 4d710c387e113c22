"""Finds variables such as x.shift() or a rank, whose value in one row depends on other rows.

They would differ with a Dask frame's partitions, and with the rows given to predict().
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from formulaq._types import Floats, Ints
from formulaq.doubts import gathered
from formulaq.errors import FormulaqError
from formulaq.formula.syntax.expression import Expression
from formulaq.formula.variables import values
from formulaq.formula.variables.scope import Scope

_ROWS_PROBED = 1000
Evaluated = dict[Expression, tuple[values.Value, bool]]  # each value, and whether read as labels


@dataclass(frozen=True)
class Witness:
    """Some rows, and what the variables were there when they were evaluated among others."""

    rows: pd.DataFrame
    seen: dict[Expression, tuple[Floats, bool]]

    @classmethod
    def of(cls, scope: Scope, evaluated: Evaluated, rows: Ints) -> "Witness":
        frame = scope.columns.frame.iloc[rows]
        for name, column in scope.data_used.items():
            if name not in scope.columns and np.ndim(column) == 1:  # a variable of the caller's
                frame = frame.assign(**{name: pd.Series(column).array[rows]})
        seen = {
            e: (_spelled_out(value, rows), as_labels) for e, (value, as_labels) in evaluated.items()
        }
        return cls(frame, seen)

    @classmethod
    def joined(cls, parts: list["Witness"]) -> "Witness":
        seen = {
            expression: (
                np.concatenate([part.seen[expression][0] for part in parts], -1),
                as_labels,
            )
            for expression, (_, as_labels) in parts[0].seen.items()
        }
        return cls(pd.concat([part.rows for part in parts]), seen)

    def contradicted(self, scope: Scope) -> list[str]:
        """The variables that take other values when these rows are evaluated by themselves."""
        found = []
        for expression, (before, as_labels) in self.seen.items():
            alone = Scope(self.rows, scope.namespace, scope.memory)
            try:
                with gathered(warn=False):
                    now = _spelled_out(values.value_of(expression, alone, as_labels), slice(None))
                same = _same(before, now)
            except (FormulaqError, Warning):
                same = len(self.rows) == 1  # code that cannot take one row gives no wrong value
            if not same:
                found.append(expression.label)
        return found


def nonlocal_variables(scope: Scope, evaluated: Evaluated) -> list[str]:
    """Those known to read other rows, and those of `evaluated` that a probe shows to."""
    found = set(scope.nonlocal_labels)
    for expression, entry in evaluated.items():
        sources = {name.split(".")[0] for name in expression.names} | expression.mentions()
        tables = any(np.ndim(scope.data_used.get(name, 0)) > 1 for name in sources)
        if expression.label in found or tables or len(scope.index) < 2:
            continue
        gaps = [pd.isna(column) for name, column in scope.data_used.items() if name in sources]
        probes = _probes(entry[0].vector, [int(np.argmax(gap)) for gap in gaps if np.any(gap)])
        witnesses = (Witness.of(scope, {expression: entry}, rows) for rows in probes)
        if any(witness.contradicted(scope) for witness in witnesses):
            found.add(expression.label)
    return sorted(found)


def _probes(numbers: Floats, gaps: list[int]) -> Iterator[Ints]:
    """Each end, every other row backwards, and the few rows where clipping or filling shows."""
    rows = np.arange(len(numbers))
    size = min(len(rows) // 2, _ROWS_PROBED)
    yield from (rows[:size], rows[-size:], rows[::-2])
    present = rows[~np.isnan(numbers)] if not np.isnan(numbers).all() else rows
    extremes = present[[numbers[present].argmin(), numbers[present].argmax()]]
    yield np.unique(extremes)
    for row in {rows[-1], *extremes, *gaps}:
        yield rows[[row]]


def _spelled_out(value: values.Value, rows: Any) -> Floats:
    if isinstance(value, values.Numbers):
        return np.array([column[rows] for column in value.columns])
    return np.fromiter([*value.levels, None], dtype=object)[value.codes[rows]][None]


def _same(first: Floats, second: Floats) -> bool:
    if first.shape != second.shape or not np.array_equal(gaps := pd.isna(first), pd.isna(second)):
        return False
    if first.dtype.kind == second.dtype.kind == "f":
        return bool(np.allclose(first[~gaps], second[~gaps], rtol=1e-10, atol=1e-13))
    return bool(np.array_equal(first[~gaps], second[~gaps]))
