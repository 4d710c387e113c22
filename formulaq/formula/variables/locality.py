"""Finds variables such as x.shift() or a rank, whose value in one row depends on other rows.

They would differ with a Dask frame's partitions, and with the rows given to predict().
"""

import numpy as np

from formulaq._types import Floats
from formulaq.errors import FormulaqError
from formulaq.formula.syntax.expression import Expression
from formulaq.formula.variables import values
from formulaq.formula.variables.scope import Scope

_ROWS_PROBED = 1000
Evaluated = dict[Expression, tuple[values.Value, bool]]  # each value, and whether read as labels


def nonlocal_variables(scope: Scope, evaluated: Evaluated) -> list[str]:
    """Those that give some rows other values when these are evaluated apart from the rest."""
    frame = scope.columns.frame
    size = min(len(frame) // 2, _ROWS_PROBED)
    if not size or not all(name in scope.columns for name in scope.data_used):
        return []
    found = []
    for expression, (whole, as_labels) in evaluated.items():
        for rows in (slice(size), slice(-size, None)):
            part = Scope(frame.iloc[rows], scope.namespace, scope.memory)
            try:
                apart = values.value_of(expression, part, as_labels)
                same = _same(_spelled_out(whole, rows), _spelled_out(apart, slice(None)))
            except FormulaqError:
                same = False
            if not same:
                found.append(expression.label)
                break
    return found


def _spelled_out(value: values.Value, rows: slice) -> Floats:
    if isinstance(value, values.Numbers):
        return np.array([column[rows] for column in value.columns])
    return np.fromiter([*value.levels, None], dtype=object)[value.codes[rows]]


def _same(first: Floats, second: Floats) -> bool:
    if first.dtype.kind == second.dtype.kind == "f" and first.shape == second.shape:
        return bool(np.allclose(first, second, rtol=1e-10, atol=1e-13, equal_nan=True))
    return bool(np.array_equal(first, second))
