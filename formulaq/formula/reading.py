"""Evaluates every variable of a model on one frame, and finds the rows that are complete."""

from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
import pandas as pd

from formulaq._checks import counted, listing
from formulaq._storage import stored_as
from formulaq._types import Bools, Floats
from formulaq.errors import ArgumentError, DataError, FormulaError
from formulaq.formula import locality, values
from formulaq.formula.expression import Expression
from formulaq.formula.frames import Columns
from formulaq.formula.parse import Formula
from formulaq.formula.scope import Scope
from formulaq.formula.values import Labels, Numbers, Value


@dataclass(frozen=True)
class Request:
    """What is wanted of the rows, besides the terms."""

    response: bool = True
    numeric_only: bool = False
    weights: Any = None
    cluster: Any = None
    dot_columns: tuple[str, ...] | None = None  # what '.' stands for, if not all columns


@stored_as("tally")
@dataclass
class Tally:
    """Counts of rows, by the name of the variable at fault. Partitions add theirs up."""

    rows: int = 0
    kept: int = 0
    positive: int = 0  # kept rows with a weight above zero
    weight: float = 0.0
    missing: dict[str, int] = field(default_factory=dict)
    infinite: dict[str, int] = field(default_factory=dict)
    undefined: dict[str, int] = field(default_factory=dict)

    def add(self, other: "Tally") -> None:
        self.rows += other.rows
        self.kept += other.kept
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

    def check(self, missing: str) -> list[str]:
        """Raise if the rows cannot be used. Returns what deserves a warning."""
        self.refuse_infinite()
        gaps = listing(f"{name} in {counted(n, 'row')}" for name, n in self.missing.items())
        if self.missing and missing == "raise":
            raise DataError(f"Values are missing: {gaps}. Use missing='drop' to leave them out.")
        if not self.kept:
            cause = f"every row lacks a value ({gaps})" if self.rows else "the data are empty"
            raise DataError(f"No rows are left to fit: {cause}.")
        if not self.positive:
            raise DataError("No rows are left to fit: all weights are zero.")
        return [
            f"{name} is undefined (NaN) in {counted(count, 'row')} whose data are present. "
            "Those rows were dropped."
            for name, count in self.undefined.items()
        ]


@dataclass
class Reading:
    variables: dict[int, Value]
    effects: list[Labels]
    response: Floats | None
    offset: Floats | None
    weights: Floats | None
    cluster: Labels | None
    kept: Bools | None
    tally: Tally
    nonlocal_variables: list[str]

    def keep(self, column: Any) -> Any:
        return column if column is None or self.kept is None else column[self.kept]


def read(formula: Formula, scope: Scope, request: Request) -> Reading:
    found: list[tuple[str, Value]] = []
    tally = Tally(rows=len(scope.index))
    opaque: locality.Evaluated = {}

    def take(expression: Expression, numeric: bool = False, as_labels: bool = False) -> Value:
        value = values.value_of(expression, scope, as_labels)
        if scope.learning and expression.label in scope.opaque:
            opaque[expression] = value, as_labels
        value = values.numeric_value(expression.label, value) if numeric else value
        found.append((expression.label, value))
        if expression.bare_name is None and (count := _undefined(expression, value, scope)):
            tally.undefined[expression.label] = count
        return value

    def single(expression: Expression) -> Floats:
        columns = cast(Numbers, take(expression, numeric=True)).columns
        if len(columns) > 1:
            raise FormulaError(f"{expression.label} must be one column, not {len(columns)}.")
        return columns[0]

    response = single(formula.response) if request.response and formula.response else None
    positions = dict.fromkeys(position for term in formula.terms for position in term)
    variables = {i: take(formula.variables[i], request.numeric_only) for i in positions}
    offsets = [single(formula.variables[i]) for i in formula.offsets]
    effects = [
        values.crossed([cast(Labels, take(formula.variables[i], as_labels=True)) for i in term])
        for term in formula.fixed_effects
    ]
    weights = cluster = None
    if request.weights is not None:
        weights = _weights(side_column("weights", request.weights, scope.columns))
        found.append(("weights", Numbers([weights], np.isnan(weights))))
    if request.cluster is not None:
        cluster = values.labels_of(
            "cluster", side_column("cluster", request.cluster, scope.columns)
        )
        found.append(("cluster", cluster))
    kept = _complete_rows(found, tally)
    tally.positive = tally.weight = tally.kept
    if weights is not None:
        present = weights if kept is None else weights[kept]
        tally.positive, tally.weight = int(np.count_nonzero(present)), float(present.sum())
    offset = np.sum(offsets, axis=0) if offsets else None
    dependent = locality.nonlocal_variables(scope, opaque) if opaque else []
    return Reading(variables, effects, response, offset, weights, cluster, kept, tally, dependent)


def _complete_rows(found: list[tuple[str, Value]], tally: Tally) -> Bools | None:
    kept = None
    for name, value in found:
        missing = value.missing
        if missing is not None and missing.any():
            tally.missing[name] = int(np.count_nonzero(missing))
            kept = ~missing if kept is None else kept & ~missing
    for name, value in found:
        if isinstance(value, Numbers) and value.infinite is not None:
            infinite = value.infinite if kept is None else value.infinite & kept
            if infinite.any():
                tally.infinite[name] = int(np.count_nonzero(infinite))
    tally.kept = tally.rows if kept is None else int(np.count_nonzero(kept))
    return kept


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


def side_column(argument: str, given: Any, columns: Columns) -> pd.Series:
    """Weights or cluster labels: a column's name, a Series aligned by index, or an array."""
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
    return pd.Series(given)


def _weights(column: pd.Series) -> Floats:
    weights = values.as_numbers("weights", column)
    for problem, rows in (("negative", weights < 0), ("infinite", np.isinf(weights))):
        if rows.any():
            raise DataError(
                f"weights must be finite and not negative, and they are {problem} in "
                f"{counted(rows.sum(), 'row')}."
            )
    return weights
