"""Arithmetic and logic inside a formula: no integer overflow, and gaps stay gaps."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from formulaq.doubts import doubt
from formulaq.errors import DataWarning

Binary = Callable[[Any, Any], Any]
_CAN_OVERFLOW = (operator.add, operator.sub, operator.mul, operator.pow)


def kind(value: Any) -> str:
    """NumPy's letter for the type of a column or scalar."""
    if isinstance(value, bool | int | float):
        return "b" if isinstance(value, bool) else "i" if isinstance(value, int) else "f"
    return str(getattr(getattr(value, "dtype", None), "kind", "O"))


def as_float(value: Any) -> Any:
    if isinstance(value, pd.Series):
        return pd.Series(value.to_numpy(dtype=float, na_value=np.nan), index=value.index)
    return np.asarray(value, dtype=float)[()]


def _has_gaps(value: Any) -> bool:
    return isinstance(getattr(value, "dtype", None), pd.BooleanDtype)


def arithmetic(apply: Binary, left: Any, right: Any) -> Any:
    kinds = kind(left) + kind(right)
    if kinds == "bb" and apply in (operator.add, operator.mul):
        if apply is operator.add and (left & right).any():
            doubt(
                "Adding two conditions gives their logical 'or', as in pandas. To count them as R "
                "does, write 1 * (a) + 1 * (b).",
                DataWarning,
            )
        return apply(left, right)
    if _has_gaps(left) or _has_gaps(right):
        return apply(as_float(left), as_float(right))
    if not set(kinds) <= set("biu"):
        return apply(left, right)
    approximate = apply(as_float(left), as_float(right))
    # Whole numbers stay whole while they fit, so that levels and indices keep their type.
    whole = apply is not operator.truediv and np.all(np.abs(approximate) < 2**53)
    if whole and np.all(approximate == np.floor(approximate)):
        exact_operands = np.all(np.abs(left * 1) < 2**53) and np.all(np.abs(right * 1) < 2**53)
        return approximate.astype(np.int64) if exact_operands else apply(left, right)
    return approximate if apply in _CAN_OVERFLOW else apply(left, right)


def negative(value: Any) -> Any:
    return -as_float(value) if kind(value) == "b" else -value


def keeping_gaps(result: Any, *operands: Any) -> Any:
    """A comparison with a missing value is missing, as in R, where pandas says False."""
    if not isinstance(result, pd.Series):
        return result
    gaps = np.zeros(len(result), dtype=bool)
    for operand in operands:
        if isinstance(operand, pd.Series):
            gaps |= operand.isna().to_numpy()
    return result.astype("boolean").mask(gaps) if gaps.any() else result


def truth(value: Any) -> Any:
    return value if kind(value) == "b" else keeping_gaps(value != 0, value)


def logical(apply: Binary, left: Any, right: Any) -> Any:
    if kind(left) in "iu" and kind(right) in "iu":
        result = apply(left, right)
        if np.any(result != apply(left != 0, right != 0)):
            doubt(
                "& and | act on the bits of whole numbers, as in pandas. For R's logical meaning "
                "compare first, as in a != 0 & b != 0.",
                DataWarning,
            )
        return result
    return apply(truth(left), truth(right))


def logical_not(value: Any) -> Any:
    return not value if np.ndim(value) == 0 else ~truth(value)
