"""A formula on a Dask frame: levels and transforms learnt from all partitions, then each
partition built on its own."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from formulaq.errors import ArgumentError, DataError, FormulaError
from formulaq.formula.data import frames
from formulaq.formula.design import planning
from formulaq.formula.design.base import Design, PerRow, labelled
from formulaq.formula.design.matrix import ModelMatrix
from formulaq.formula.design.model_frame import ModelFrame, RowCounts, Sides, read
from formulaq.formula.design.spec import FormulaSpec
from formulaq.formula.limits import Room
from formulaq.formula.syntax.expression import Expression
from formulaq.formula.syntax.parse import Formula
from formulaq.formula.variables import values
from formulaq.formula.variables.learning import Unlearned
from formulaq.formula.variables.locality import Witness
from formulaq.formula.variables.scope import Key, Memory, Scope
from formulaq.formula.variables.values import Numbers, Value
from formulaq.rows.partitioned import PartitionedRows, reduce_partitions


@dataclass(frozen=True)
class PartitionedDesign(Design):
    spec: FormulaSpec
    frame: Any
    sides: dict[str, str]
    progress: bool | None
    cluster: str | None  # unlike that in `sides`, it may have come after the fit
    has_rows: ClassVar[bool] = True

    def _needed(self) -> Any:
        return _only(self.frame, {*self.spec.required, *self.sides.values(), self.cluster})

    def rows(self, drop_zero_weights: bool = True) -> PartitionedRows:
        build = partial(_matrix, self.spec, self.sides, self.cluster)
        return PartitionedRows(
            self._needed().to_delayed(),
            lambda partition: build(partition).block(drop_zero_weights),
            self.counts.positive if drop_zero_weights else self.counts.complete,
            progress=self.progress,
        )

    def table(self, function: PerRow, columns: pd.Index) -> pd.DataFrame:
        build = partial(_matrix, self.spec, self.sides, None)

        def part(frame: pd.DataFrame) -> pd.DataFrame:
            matrix = build(frame)
            index = frame.index if matrix.complete is None else frame.index[matrix.complete]
            return pd.DataFrame(function(matrix), index, columns)

        return lazily(self._needed(), part, columns)

    def with_cluster(self, cluster: object) -> Self:
        name = _column_name("cluster", cluster)
        frames.Columns(self.frame._meta).label(name)
        return replace(self, cluster=name)

    def has_rows_of(self, other: Design) -> bool:
        def identity(design: PartitionedDesign) -> tuple[object, ...]:
            formula = design.spec.formula
            offsets = {formula.variables[position] for position in formula.offsets}
            return design.frame._name, design.sides.get("weights"), formula.response, offsets

        return isinstance(other, PartitionedDesign) and identity(self) == identity(other)


def _only(frame: Any, names: set[Any]) -> Any:
    """Selecting first lets Dask read no other columns from disk."""
    return frame[[label for label in frame.columns if str(label) in names]]


def lazily(frame: Any, part: Callable[[pd.DataFrame], pd.DataFrame], columns: pd.Index) -> Any:
    import dask
    import dask.dataframe as dd

    # Through delayed partitions, so that Dask cannot push a later selection beneath `part`.
    meta = pd.DataFrame(np.empty((0, len(columns))), frame._meta.index, columns)
    parts = [dask.delayed(part)(partition) for partition in frame.to_delayed()]
    divisions = frame.divisions if frame.known_divisions else None
    return dd.from_delayed(parts, meta=meta, divisions=divisions, verify_meta=False)


def _column_name(argument: str, given: object) -> str:
    if not isinstance(given, str):
        raise ArgumentError(
            f"With a Dask frame, {argument} must be the name of one of its columns. Add it with "
            "data.assign(...)."
        )
    return given


def _matrix(spec: FormulaSpec, sides: Sides, cluster: str | None, data: Any) -> ModelMatrix:
    frame = spec.read(data, sides, response=True, partitioned=True)
    matrix = spec.build(frame)
    if cluster is not None:
        labels = values.labels_of("cluster", frames.Columns(data)[cluster])
        codes = labelled(frame.on_complete_rows(labels.codes))
        # Partitions must agree on a number for each label without meeting, so it is a hash.
        whole = (int(v) if isinstance(v, float) and v.is_integer() else v for v in labels.levels)
        texts = np.array([repr(level) for level in whole], dtype=object)
        matrix.sides["cluster"] = pd.util.hash_array(texts)[codes]
    return matrix


def open_partitioned(
    formula: Formula,
    data: Any,
    namespace: Mapping[str, Any],
    given_sides: Sides,
    missing: str,
    progress: bool | None,
) -> PartitionedDesign:
    if formula.effects:
        raise FormulaError(
            "Fixed effects after '|' are not supported on a Dask frame. Write C(group) for a "
            "factor with few levels."
        )
    sides = {argument: _column_name(argument, given) for argument, given in given_sides.items()}
    names = {name for expression in _expressions(formula) for name in expression.names}
    names |= {name for expression in _expressions(formula) for name in expression.mentions()}
    names |= {name.rsplit(".", cut)[0] for name in names for cut in range(name.count(".") + 1)}
    # Only what the formula names travels to the workers.
    own = {name: namespace[name] for name in names if name in namespace}
    own = {name: value for name, value in own.items() if name not in data._meta or callable(value)}
    scope = Scope(data._meta, own, {})
    for name in sides.values():
        scope.columns.label(name)
    for expression in _expressions(formula):  # here, a misspelling meets all the columns
        for name in expression.mentions() & set(expression.names):
            scope.variable(name, name in expression.quoted)
    partitions = _only(data, {*names, *sides.values()}).to_delayed()

    while True:
        look = partial(_look, formula, own, scope.memory, sides)
        seen = reduce_partitions(partitions, look, _merge_findings, progress)
        if seen is None:
            raise DataError("No rows are left to fit: the data are empty.")
        if not seen.pending:
            break
        for key, (transform, summaries) in seen.pending.items():
            try:
                if not summaries:
                    raise ValueError("the column has no values")
                scope.memory[key] = transform.combine(summaries)
            except ValueError as error:
                raise FormulaError(f"Cannot evaluate {key[0]}: {error}") from None
    if seen.witnesses:  # a variable may be steady within each partition, and differ between them
        refuse_nonlocal(Witness.joined(seen.witnesses).contradicted(scope))
    scope.captured, scope.data_used = seen.captured, dict.fromkeys(seen.required)
    spec = planning.plan(
        formula, scope, seen.outline, missing, Room(seen.outline.counts.complete, seen.largest)
    )
    counts, cluster = seen.outline.counts, sides.get("cluster")
    return PartitionedDesign(spec, counts, "weights" in sides, data, sides, progress, cluster)


def _expressions(formula: Formula) -> list[Expression]:
    return [*formula.used, formula.response] if formula.response else formula.used


@dataclass
class _Findings:
    """Either the transforms that must first learn from all partitions, or what the rows show."""

    pending: dict[Key, tuple[Any, list[Any]]]
    # A model frame with no rows but one for each level that occurs.
    outline: ModelFrame = field(default_factory=lambda: ModelFrame(RowCounts(), {}))
    captured: dict[str, Any] = field(default_factory=dict)
    required: tuple[str, ...] = ()
    largest: int = 0
    witnesses: list[Witness] = field(default_factory=list)


def _look(
    formula: Formula, namespace: dict[str, Any], memory: Memory, sides: Sides, data: Any, _: int
) -> _Findings | None:
    if not len(data):
        return None
    scope, pending = Scope(data, namespace, memory, partitioned=True), {}
    scope.learning = True
    for expression in _expressions(formula):
        try:
            if expression.bare_name is None:
                values.value_of(expression, scope)
        except Unlearned as unlearned:
            summaries = [] if unlearned.summary is None else [unlearned.summary]
            pending[unlearned.key] = (unlearned.transform, summaries)
    if pending:
        return _Findings(pending)
    frame = read(formula, scope, sides, response=True, numeric_only=formula.response is None)
    for name in scope.data_used:
        if name not in scope.columns:
            raise FormulaError(f"With a Dask frame, {name!r} must be one of its columns.")
    refuse_nonlocal(frame.nonlocal_variables)
    outline = ModelFrame(frame.counts, {i: _outline(v, frame) for i, v in frame.variables.items()})
    rows = np.arange(len(data)) if frame.complete is None else np.flatnonzero(frame.complete)
    witnesses = [Witness.of(scope, frame.opaque, rows[:2])] if frame.opaque and len(rows) else []
    return _Findings({}, outline, scope.captured, tuple(scope.data_used), len(data), witnesses)


def _outline(value: Value, frame: ModelFrame) -> Value:
    if isinstance(value, Numbers):
        return Numbers([np.empty(0)] * len(value.columns), rounded=value.rounded)
    return replace(value, codes=np.flatnonzero(np.bincount(frame.on_complete_rows(value.codes))))


def refuse_nonlocal(names: Sequence[str]) -> None:
    for name in names:
        raise FormulaError(
            f"{name} cannot be computed one partition at a time: a row's value depends on other "
            "rows. Make it a column with Dask first."
        )


def _merge_findings(parts: list[_Findings | None]) -> _Findings | None:
    found = [part for part in parts if part is not None]
    if not found:
        return None
    merged = _Findings({}, captured=found[0].captured, required=found[0].required)
    for part in found:
        for key, (transform, summaries) in part.pending.items():
            merged.pending.setdefault(key, (transform, []))[1].extend(summaries)
        merged.outline.counts.add(part.outline.counts)
        merged.largest = max(merged.largest, part.largest)
        merged.witnesses += part.witnesses
    # A partition with no complete row may not even show a column's type.
    variables = merged.outline.variables
    for part in [part for part in found if part.outline.counts.complete] or found[:1]:
        for position, value in part.outline.variables.items():
            variables[position] = _united(variables.get(position, value), value)
    return merged


def _united(first: Value, second: Value) -> Value:
    """Where partitions made their own categories, no order holds and the levels get sorted."""
    if type(first) is not type(second):
        raise DataError("A column holds numbers in some partitions and text in others.")
    if isinstance(first, Numbers) or isinstance(second, Numbers):
        return first if isinstance(first, Numbers) and first.rounded else second
    shorter, longer = sorted((first, second), key=lambda labels: len(labels.levels))
    levels = list(dict.fromkeys(longer.levels + shorter.levels))
    ordered = first.ordered and second.ordered and len(levels) == len(longer.levels)
    codes = np.union1d(first.recoded(levels), second.recoded(levels))
    return replace(longer, codes=codes, levels=levels, ordered=ordered)
