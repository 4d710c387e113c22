"""An evaluated variable as numbers or as labels, with its missing rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from patsy.categorical import _CategoricalBox
from patsy.util import SortAnythingKey

from formulaq._checks import counted, listing
from formulaq._types import Bools, Floats, Ints
from formulaq.doubts import doubt
from formulaq.errors import DataError, DataWarning, FormulaError
from formulaq.formula.data import frames, text
from formulaq.formula.functions.factors import Category, positions_in
from formulaq.formula.syntax.expression import Expression
from formulaq.formula.variables.evaluate import evaluate
from formulaq.formula.variables.scope import Scope

_MAKE_TEXT = ("as.character", "format", "paste", "paste0", "substr")


@dataclass(frozen=True)
class Numbers:
    columns: list[Floats]
    missing: Bools | None = None
    infinite: Bools | None = None
    rounded: bool = False  # to float32

    @property
    def vector(self) -> Floats:
        return self.columns[0]


@dataclass(frozen=True)
class Labels:
    codes: Ints  # -1 where missing
    levels: list[Any]
    ordered: bool = False  # the levels came in an order of their own
    keep_unused: bool = False
    contrast: Any = None
    reference: Any = None
    from_text: bool = False  # categorical only because it is text

    @property
    def vector(self) -> Ints:
        return self.codes

    @property
    def missing(self) -> Bools | None:
        return self.codes < 0 if len(self.codes) and self.codes.min() < 0 else None

    def used(self, rows: Bools | None) -> list[Any]:
        if self.keep_unused:
            return self.levels
        codes = self.codes if rows is None else self.codes[rows]
        counts = np.bincount(codes, minlength=len(self.levels))
        return [level for level, count in zip(self.levels, counts) if count]

    def recoded(self, levels: Sequence[Any], as_in_r: bool = False) -> Ints:
        """Positions in `levels`: -1 where missing, -2 for a level that is not among them."""
        table = positions_in(self.levels, list(levels), as_in_r)
        if table == list(range(len(table))):
            return self.codes
        return np.array([*table, -1], dtype=np.intp)[self.codes]


Value = Numbers | Labels


def sorted_levels(levels: list[Any]) -> list[Any]:
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=SortAnythingKey)


def value_of(expression: Expression, scope: Scope, as_labels: bool = False) -> Value:
    name, bare = expression.label, expression.bare_name
    if bare is not None and bare in scope.columns:
        if not as_labels and (array := scope.floats(bare)) is not None:
            return _numbers([array])
        result: Any = scope.column(bare)
    else:
        result = evaluate(expression, scope)
    if isinstance(result, _CategoricalBox):
        result = Category(result.data, result.contrast, result.levels)
    if as_labels and not isinstance(result, Category):
        result = Category(result)
    if isinstance(result, Category):
        return _declared(name, replace(result, values=_column(expression, result.values, scope)))
    if np.ndim(result) == 2 and len(result) == len(scope.index):
        table = pd.DataFrame(result)
        return _numbers([as_numbers(name, column) for _, column in table.items()])
    column = _column(expression, result, scope)
    if bare is None and column.dtype == np.int64 and np.any(np.abs(column.to_numpy()) > 2**61):
        doubt(f"{name} may have overflowed. Convert its columns to float first.", DataWarning)
    meant_as_text = bare is None and any(map(expression.is_call_to, _MAKE_TEXT))
    return column_value(name, column, scope.learning and not meant_as_text)


def column_value(name: str, stored: pd.Series, check_text: bool = True) -> Value:
    """`check_text` refuses numbers and dates that were read as text."""
    column = frames.plain(stored)
    if column.dtype.kind in "if":
        numbers = _numbers([column.to_numpy().astype(float, copy=False)])
        return replace(numbers, rounded=True) if frames.is_rounded(stored) else numbers
    _refuse_unusable(name, column)
    if check_text:
        text.refuse_partly_labelled(name, column)
    labels = labels_of(name, column)
    if text.is_text(column) and not labels.ordered:
        if check_text:
            text.refuse_misread(name, labels.levels, labels.codes)
        return replace(labels, from_text=True)
    return labels


def _column(expression: Expression, result: Any, scope: Scope) -> pd.Series:
    name = expression.label
    if np.ndim(result) == 0:
        if expression.bare_name is not None:
            raise scope.columns.not_found(name)
        raise FormulaError(f"{name} gives one value, and a term needs one for each row.")
    if np.ndim(result) > 1 or len(result) != len(scope.index):
        raise FormulaError(
            f"{name} has shape {np.shape(result)}, and the data have {len(scope.index):,} rows."
        )
    if not isinstance(result, pd.Series):
        return pd.Series(result)
    unlabelled = isinstance(result.index, pd.RangeIndex) and result.index.step == 1
    if not (unlabelled or result.index.equals(scope.index)):
        raise FormulaError(f"{name} has its rows in another order than the data.")
    return result


def _refuse_unusable(name: str, column: pd.Series) -> None:
    if frames.is_date(column):
        raise DataError(
            f"{name} holds dates or times. Convert them to a number, as in "
            f"(d - d.min()).dt.days, or write C({name}) for a dummy for each."
        )
    if column.dtype.kind == "c":
        raise DataError(f"{name} holds complex numbers. Take their real part or modulus first.")


def as_numbers(name: str, column: pd.Series) -> Floats:
    """A column that must be numeric. True and False count as 1 and 0."""
    column = frames.plain(column)
    if column.dtype.kind not in "bif":
        _refuse_unusable(name, column)
        text.refuse_misread_column(name, column)
        if column.notna().any():
            raise not_numeric(name, column.dropna().iloc[0])
    return column.to_numpy(dtype=float, na_value=np.nan)


def not_numeric(name: str, example: object) -> DataError:
    return DataError(
        f"{name} must be numeric, and it holds text or categories such as {example!r}. Convert "
        f"it with pd.to_numeric, or compare it with a value, as in I({name} == {example!r})."
    )


def numeric_value(name: str, value: Value) -> Numbers:
    """A response, an offset or a variable of a covariance."""
    if isinstance(value, Numbers):
        return value
    if not all(isinstance(level, bool) for level in value.levels):
        raise not_numeric(name, value.levels[0])
    return _numbers([np.array([*value.levels, np.nan], dtype=float)[value.codes]])


def _numbers(columns: list[Floats]) -> Numbers:
    # A finite sum of squares shows at the speed of BLAS that every value is finite.
    suspects = [column for column in columns if not math.isfinite(np.vdot(column, column))]
    if not suspects:
        return Numbers(columns)
    missing = np.logical_or.reduce([np.isnan(column) for column in suspects])
    infinite = np.logical_or.reduce([np.isinf(column) for column in suspects])
    return Numbers(
        columns, missing if missing.any() else None, infinite if infinite.any() else None
    )


def labels_of(name: str, column: pd.Series) -> Labels:
    if isinstance(column.dtype, pd.ArrowDtype) and str(column.dtype).startswith("dictionary"):
        column = frames.plain(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.array.codes.astype(np.intp)
        return Labels(codes, column.dtype.categories.tolist(), ordered=True)
    try:
        codes, uniques = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise DataError(f"{name} holds lists or other values that cannot be levels.") from None
    levels = [level.item() if isinstance(level, np.bool_) else level for level in uniques.tolist()]
    found = Labels(codes, levels)
    if levels and all(isinstance(level, bool) for level in levels):
        return Labels(found.recoded([False, True]), [False, True], ordered=True, keep_unused=True)
    return found


def _declared(name: str, category: Category) -> Labels:
    labels = labels_of(name, category.values)
    if category.levels is not None:
        levels = list(category.levels)
        codes = labels.recoded(levels, as_in_r=not category.strict)
        outside = codes == -2
        if category.strict and outside.any():
            strays = listing(repr(labels.levels[i]) for i in np.unique(labels.codes[outside]))
            raise DataError(
                f"{name} has {counted(outside.sum(), 'row')} outside its levels: {strays}."
            )
        labels = Labels(np.maximum(codes, -1), levels, ordered=True, keep_unused=category.strict)
    if category.labels is not None:
        if category.levels is None or len(set(category.labels)) != len(labels.levels):
            raise FormulaError(f"{name} needs levels= and one distinct label for each of them.")
        labels = replace(labels, levels=list(category.labels))
    return replace(labels, contrast=category.contrast, reference=category.reference)


def crossed(parts: list[Labels]) -> Labels:
    """One label for each combination of the parts that occurs."""
    if len(parts) == 1:
        return parts[0]
    codes = np.array([part.codes for part in parts])
    present = (codes >= 0).all(axis=0)
    combinations, positions = np.unique(codes[:, present], axis=1, return_inverse=True)
    joint = np.full(codes.shape[1], -1)
    joint[present] = positions.ravel()
    levels = [tuple(p.levels[i] for p, i in zip(parts, row)) for row in combinations.T.tolist()]
    return Labels(joint, levels)
