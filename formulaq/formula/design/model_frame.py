"""Evaluates every variable of a model on one frame, and finds the rows that are complete."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from formulaq._checks import counted, listing
from formulaq._types import Bools, Floats
from formulaq.doubts import doubt
from formulaq.errors import ArgumentError, DataError, DataWarning, FormulaError
from formulaq.formula.data.frames import Columns, as_column
from formulaq.formula.syntax.expression import Expression
from formulaq.formula.syntax.parse import Formula
from formulaq.formula.variables import locality, values
from formulaq.formula.variables.scope import Scope
from formulaq.formula.variables.values import Labels, Numbers, Value

# Side columns go with the rows but are no terms. Each is known by its keyword, such as "weights",
# and is given as a column's name, a Series or an array. Some hold labels, and most numbers.
Sides = Mapping[str, object]


@dataclass
class RowCounts:
    """The faulty rows are counted by the name of the variable at fault."""

    total: int = 0
    complete: int = 0
    positive: int = 0  # complete rows with a weight above zero
    weight: float = 0.0
    missing: dict[str, int] = field(default_factory=dict)
    infinite: dict[str, int] = field(default_factory=dict)
    undefined: dict[str, int] = field(default_factory=dict)

    def add(self, other: "RowCounts") -> None:
        self.total += other.total
        self.complete += other.complete
        self.positive += other.positive
        self.weight += other.weight
        for kind in ("missing", "infinite", "undefined"):
            counts = getattr(self, kind)
            for name, count in getattr(other, kind).items():
                counts[name] = counts.get(name, 0) + count

    def refuse_infinite(self) -> None:
        for name, count in self.infinite.items():
            raise DataError(
                f"{name} is infinite in {counted(count, 'row')}. Drop or correct those rows; "
                "log(0) and division by zero are the usual causes."
            )

    def check(self, missing: str) -> None:
        """Raise if the rows cannot be used."""
        self.refuse_infinite()
        gaps = listing(f"{name} in {counted(n, 'row')}" for name, n in self.missing.items())
        if self.missing and missing == "raise":
            raise DataError(f"Values are missing: {gaps}. Use missing='drop' to leave them out.")
        if not self.complete:
            cause = f"every row lacks a value ({gaps})" if self.total else "the data are empty"
            raise DataError(f"No rows are left to fit: {cause}.")
        if not self.positive:
            raise DataError("No rows are left to fit: all weights are zero.")
        outcome = "Those cells count as missing." if missing == "em" else "Those rows were dropped."
        for name, count in self.undefined.items():
            doubt(
                f"{name} is undefined (NaN) in {counted(count, 'row')} whose data are present. "
                + outcome,
                DataWarning,
            )


@dataclass
class ModelFrame:
    """As in R: the variables of a model, evaluated but not yet coded as columns."""

    counts: RowCounts
    variables: dict[int, Value]  # by position in the formula
    effects: list[Labels] = field(default_factory=list)
    instruments: dict[int, Value] = field(default_factory=dict)
    response: Floats | None = None
    offset: Floats | None = None
    sides: dict[str, Value] = field(default_factory=dict)
    complete: Bools | None = None  # None when all rows are
    opaque: locality.Evaluated = field(default_factory=dict)  # what went through Python code
    nonlocal_variables: list[str] = field(default_factory=list)

    def on_complete_rows(self, column: Floats) -> Floats:
        return column if self.complete is None else column[self.complete]

    def find_complete_rows(
        self, named: Sequence[tuple[str, Value]], sides: Sides, columns: Columns
    ) -> None:
        """Read the side columns, and keep the rows in which they and `named` all have a value."""
        self.sides = {name: side_value(name, given, columns) for name, given in sides.items()}
        named, counts = [*named, *self.sides.items()], self.counts
        for name, value in named:
            missing = value.missing
            if missing is not None and missing.any():
                counts.missing[name] = int(np.count_nonzero(missing))
                self.complete = ~missing if self.complete is None else self.complete & ~missing
        for name, value in named:
            infinite = value.infinite if isinstance(value, Numbers) else None
            if infinite is not None and (count := int(self.on_complete_rows(infinite).sum())):
                counts.infinite[name] = count
        n = counts.total if self.complete is None else int(np.count_nonzero(self.complete))
        counts.complete = counts.positive = counts.weight = n
        if "weights" in self.sides:
            weights = self.on_complete_rows(self.sides["weights"].vector)
            counts.positive, counts.weight = int(np.count_nonzero(weights)), float(weights.sum())


def read(
    formula: Formula,
    scope: Scope,
    sides: Sides,
    *,
    response: bool,
    numeric_only: bool,
    keeps_gaps: bool = False,
) -> ModelFrame:
    """If it `keeps_gaps`, a row counts as complete unless it lacks every variable."""
    named: list[tuple[str, Value]] = []
    frame = ModelFrame(RowCounts(len(scope.index)), {})

    def take(expression: Expression, numeric: bool = False, as_labels: bool = False) -> Value:
        value = values.value_of(expression, scope, as_labels)
        if expression.label in scope.opaque and (scope.learning or not scope.partitioned):
            frame.opaque[expression] = value, as_labels
        value = values.numeric_value(expression.label, value) if numeric else value
        named.append((expression.label, value))
        if expression.bare_name is None and (count := _undefined(expression, value, scope)):
            frame.counts.undefined[expression.label] = count
        return value

    def single(expression: Expression) -> Floats:
        columns = cast(Numbers, take(expression, numeric=True)).columns
        if len(columns) > 1:
            raise FormulaError(f"{expression.label} must be one column, not {len(columns)}.")
        return columns[0]

    frame.response = single(formula.response) if response and formula.response else None
    positions = dict.fromkeys(position for term in formula.regressors for position in term)
    frame.variables = {i: take(formula.variables[i], numeric_only) for i in positions}
    if response:
        positions = dict.fromkeys(position for term in formula.instruments for position in term)
        frame.instruments = {i: take(formula.variables[i]) for i in positions}
    offsets = [single(formula.variables[i]) for i in formula.offsets]
    frame.offset = np.sum(offsets, axis=0) if offsets else None
    frame.effects = [
        values.crossed([cast(Labels, take(formula.variables[i], as_labels=True)) for i in term])
        for term in formula.effects
    ]
    frame.find_complete_rows(_empty_rows(named) if keeps_gaps else named, sides, scope.columns)
    frame.nonlocal_variables = locality.nonlocal_variables(scope, frame.opaque)
    return frame


def _empty_rows(named: list[tuple[str, Value]]) -> list[tuple[str, Value]]:
    numbers = [(name, cast(Numbers, value)) for name, value in named]
    empty = np.all([np.isnan(column) for _, value in numbers for column in value.columns], axis=0)
    without_gaps = [(name, replace(value, missing=None)) for name, value in numbers]
    return [*without_gaps, ("every variable", Numbers([], empty))]


def _undefined(expression: Expression, value: Value, scope: Scope) -> int:
    """How many rows a transform made missing."""
    made = value.missing
    if made is None:
        return 0
    for name in expression.mentions():
        source = scope.data_used.get(name, scope.data_used.get(name.split(".")[0]))
        if source is not None:
            made = made & ~np.asarray(pd.isna(source)).reshape(len(made), -1).any(axis=1)
    return int(np.count_nonzero(made))


def side_value(argument: str, given: object, columns: Columns) -> Value:
    column = aligned(argument, given, columns)
    if argument == "cluster":
        return values.labels_of(argument, column)
    if argument in ("group", "jackknife"):  # labels whose order matters
        labels = values.labels_of(argument, column)
        levels = labels.levels if labels.ordered else values.sorted_levels(labels.levels)
        if argument == "jackknife" and not labels.ordered:
            _require_times(levels)
        return Labels(labels.recoded(levels), levels, ordered=True)
    numbers = values.as_numbers(argument, column)
    for problem, rows in (("negative", numbers < 0), ("infinite", np.isinf(numbers))):
        if argument == "weights" and rows.any():
            raise DataError(
                f"weights must be finite and not negative, and they are {problem} in "
                f"{counted(rows.sum(), 'row')}."
            )
    return Numbers([numbers], np.isnan(numbers))


def _require_times(levels: list[Any]) -> None:
    """Text sorts in order of time only if it has one length and begins with the year."""
    texts = [level for level in levels if isinstance(level, str)]
    if len(set(map(len, texts))) > 1 or not all(text[:4].isdigit() for text in texts):
        raise DataError(
            f"jackknife holds text, such as {texts[0]!r}, whose order in time is not known. Give "
            "numbers, dates from pd.to_datetime(), or a Categorical with its levels in order."
        )


def aligned(argument: str, given: Any, columns: Columns) -> pd.Series:
    """A value for each row, from a column's name, a Series aligned by index, or an array."""
    index = columns.frame.index
    if isinstance(given, str):
        return columns[given]
    if isinstance(given, pd.Series):
        if given.index.equals(index):
            return given
        if not (given.index.is_unique and index.isin(given.index).all()):
            raise ArgumentError(
                f"{argument} is a Series that cannot be aligned with the data: its index repeats "
                "labels or lacks some. Pass .to_numpy() to match the rows by position."
            )
        return given.reindex(index)
    if np.ndim(given) != 1 or len(given) != len(index):
        raise ArgumentError(
            f"{argument} must be one column name, a Series, or an array with a value for each of "
            f"the {len(index):,} rows; it has shape {np.shape(given)}."
        )
    return as_column(given)
