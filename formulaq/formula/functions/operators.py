"""Arithmetic, comparison and logic inside a formula: no integer overflow, and gaps stay gaps."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from formulaq.doubts import doubt
from formulaq.errors import DataWarning
from formulaq.formula.functions import vectors
from formulaq.formula.functions.vectors import as_character, as_float, has_text

Binary = Callable[[Any, Any], Any]
_CAN_OVERFLOW = (operator.add, operator.sub, operator.mul, operator.pow)


def kind(value: Any) -> str:
    """NumPy's letter for the type of a column or scalar."""
    if isinstance(value, bool | int | float):
        return "b" if isinstance(value, bool) else "i" if isinstance(value, int) else "f"
    return str(getattr(getattr(value, "dtype", None), "kind", "O"))


def has_gaps(value: Any) -> bool:
    """Whether it is a condition that may be missing."""
    return isinstance(getattr(value, "dtype", None), pd.BooleanDtype)


def number(value: Any) -> Any:
    """A condition as 1 and 0."""
    return as_float(value) if kind(value) == "b" else value


def arithmetic(apply: Binary, left: Any, right: Any) -> Any:
    kinds = kind(left) + kind(right)
    if apply is operator.mul and "O" in kinds and "i" in kinds:
        _check_repetition(*((left, right) if kinds[1] == "i" else (right, left)))
    if kinds == "bb" and apply in (operator.add, operator.mul) and np.ndim(left) + np.ndim(right):
        if apply is operator.add and (left & right).any():
            doubt(
                "Adding two conditions gives their logical 'or', as in pandas. To count them as R "
                "does, write 1 * (a) + 1 * (b).",
                DataWarning,
            )
        return apply(left, right)
    if has_gaps(left) or has_gaps(right):
        return apply(as_float(left), as_float(right))
    if not set(kinds) <= set("biu"):
        return apply(left, right)
    approximate = apply(as_float(left), as_float(right))
    # Whole numbers stay whole while they fit, so that levels and indices keep their type.
    whole = apply is not operator.truediv and np.all(np.abs(approximate) < 2**53)
    if whole and np.all(approximate == np.floor(approximate)):
        exact_operands = np.all(np.abs(left * 1) < 2**53) and np.all(np.abs(right * 1) < 2**53)
        return approximate.astype(np.int64) if exact_operands else apply(left, right)
    inexact = apply in (*_CAN_OVERFLOW, operator.truediv) or not np.all(np.isfinite(approximate))
    return approximate if inexact else apply(left, right)


def _check_repetition(value: Any, times: Any) -> None:
    if isinstance(value, list | tuple | str) and not np.ndim(times):
        vectors.counted(max(len(value) * times, 0))
    elif has_text(value):
        raise TypeError("text cannot be multiplied")


def negative(value: Any) -> Any:
    return -number(value)


def compare(apply: Binary, left: Any, right: Any) -> Any:
    """As in R, a number is equal to its text."""
    for text, other in ((left, right), (right, left)):
        if isinstance(getattr(other, "dtype", None), pd.CategoricalDtype):
            is_number = other.dtype.categories.dtype.kind in "bif"
        else:
            is_number = kind(other) in "bif" and not (np.ndim(other) == 0 and pd.isna(other))
        if is_number and has_text(text):
            spelt_out = isinstance(text, pd.Series) and not hasattr(text, "cat")
            if spelt_out or apply not in (operator.eq, operator.ne):
                raise TypeError("text cannot be compared with a number")
            return apply(as_character(left), as_character(right))
    if all(isinstance(getattr(side, "dtype", None), pd.CategoricalDtype) for side in (left, right)):
        same_levels = left.dtype == right.dtype
        return (
            apply(left, right) if same_levels else apply(left.astype(object), right.astype(object))
        )
    return apply(left, right)


def at_single_precision(value: Any) -> Any:
    """Fractions rounded to float32, so that 0.2 equals the 0.2 of a float32 column."""
    if isinstance(value, list | tuple):
        return type(value)(map(at_single_precision, value))
    if kind(value) != "f":
        return value
    return (value if np.ndim(value) else np.float64(value)).astype(np.float32).astype(float)


def keeping_gaps(result: Any, *operands: Any) -> Any:
    """A comparison with a missing value is missing, as in R, where pandas says False."""
    if not isinstance(result, pd.Series):
        return result
    gaps = np.zeros(len(result), dtype=bool)
    for operand in operands:
        if isinstance(operand, pd.Series) or np.ndim(operand) == 0:
            gaps |= np.asarray(pd.isna(operand))
    return result.astype("boolean").mask(gaps) if gaps.any() else result


def truth(value: Any) -> Any:
    if kind(value) == "b":
        return value
    return pd.NA if np.ndim(value) == 0 and pd.isna(value) else keeping_gaps(value != 0, value)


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
    sides = truth(left), truth(right)
    if any(has_gaps(side) or side is pd.NA for side in sides):
        return apply(*(s.astype("boolean") if isinstance(s, pd.Series) else s for s in sides))
    return apply(*sides)


def logical_not(value: Any) -> Any:
    return not value if np.ndim(value) == 0 else ~truth(value)
