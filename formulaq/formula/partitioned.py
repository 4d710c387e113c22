"""A formula on a Dask frame: levels and transforms learnt from all partitions, then each
partition built on its own."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from formulaq.errors import ArgumentError, DataError, FormulaError
from formulaq.formula import frames, planning, values
from formulaq.formula.design import Blueprint, checked_formula, draw_up
from formulaq.formula.evaluate import Unlearned
from formulaq.formula.expression import Expression
from formulaq.formula.parse import Formula
from formulaq.formula.planning import Survey
from formulaq.formula.reading import Request, Tally, read
from formulaq.formula.recipe import Matrix, Recipe
from formulaq.formula.scope import Memory, Scope
from formulaq.formula.source import PerRow, unlabelled_rows, with_gaps
from formulaq.rows.block import Block
from formulaq.rows.partitioned import PartitionedRows, reduce_partitions


@dataclass(frozen=True)
class PartitionedSource:
    frame: Any
    recipe: Recipe
    request: Request
    progress: bool | None
    late_cluster: str | None = None  # given after the fit, so it may not drop rows

    def _needed(self) -> Any:
        sides = (self.request.weights, self.request.cluster, self.late_cluster)
        return _only(self.frame, {*self.recipe.required, *filter(None, sides)})

    def rows(self, to_block: Callable[[Matrix], Block], n: int) -> PartitionedRows:
        build = partial(_matrix, self.recipe, self.request, self.late_cluster)
        partitions = self._needed().to_delayed()
        return PartitionedRows(partitions, lambda frame: to_block(build(frame)), n, self.progress)

    def table(self, function: PerRow, columns: pd.Index) -> Any:
        recipe, request = self.recipe, self.request

        def part(frame: pd.DataFrame) -> pd.DataFrame:
            matrix = _matrix(recipe, request, None, frame)
            index = frame.index if matrix.kept is None else frame.index[matrix.kept]
            return pd.DataFrame(function(matrix), index, columns)

        return _lazily(self._needed(), part, columns)

    def with_cluster(self, cluster: Any) -> "PartitionedSource":
        frames.Columns(self.frame._meta).label(_column_name("cluster", cluster))
        return replace(self, late_cluster=cluster)


def _only(frame: Any, names: set[str]) -> Any:
    """Selecting first lets Dask read no other columns from disk."""
    return frame[[label for label in frame.columns if str(label) in names]]


def _lazily(frame: Any, part: Callable[[pd.DataFrame], pd.DataFrame], columns: pd.Index) -> Any:
    import dask
    import dask.dataframe as dd

    # Through delayed partitions, so that Dask cannot push a later selection beneath `part`.
    meta = pd.DataFrame(np.empty((0, len(columns))), frame._meta.index, columns)
    parts = [dask.delayed(part)(partition) for partition in frame.to_delayed()]
    divisions = frame.divisions if frame.known_divisions else None
    return dd.from_delayed(parts, meta=meta, divisions=divisions, verify_meta=False)


def lazy_table_for_new(recipe: Recipe, new: Any, function: PerRow, columns: pd.Index) -> Any:
    _refuse_nonlocal(recipe.nonlocal_terms)

    def part(frame: pd.DataFrame) -> pd.DataFrame:
        matrix = recipe.matrix_for(frame)
        return pd.DataFrame(with_gaps(function(matrix), matrix), frame.index, columns)

    return _lazily(new, part, columns)


def _column_name(argument: str, given: Any) -> str:
    if not isinstance(given, str):
        raise ArgumentError(
            f"With a Dask frame, {argument} must be the name of one of its columns. Add it with "
            "data.assign(...)."
        )
    return given


def _matrix(recipe: Recipe, request: Request, late: str | None, frame: pd.DataFrame) -> Matrix:
    scope = recipe.scope(frame, partitioned=True)
    reading = read(recipe.formula, scope, request)
    matrix = recipe.build(reading)
    labels = reading.cluster if late is None else values.labels_of("cluster", scope.columns[late])
    if labels is None:
        return matrix
    codes = reading.keep(labels.codes)
    if np.any(codes < 0):
        raise unlabelled_rows(int(np.count_nonzero(codes < 0)))
    # Partitions must agree on a number for each label without meeting, so it is a hash.
    texts = [repr(int(v) if isinstance(v, float) and v.is_integer() else v) for v in labels.levels]
    return replace(matrix, cluster=pd.util.hash_array(np.array(texts, dtype=object))[codes])


def open_partitioned(
    text: str,
    frame: Any,
    namespace: Mapping[str, Any],
    request: Request,
    missing: str,
    progress: bool | None,
) -> tuple[Blueprint, PartitionedSource]:
    meta = frames.as_frame(frame._meta)
    formula = checked_formula(text, frames.Columns(meta), request)
    if formula.fixed_effects:
        raise FormulaError(
            "Fixed effects after '|' are not supported on a Dask frame. Write C(group) for a "
            "factor with few levels."
        )
    sides = {
        _column_name(argument, given)
        for argument, given in (("weights", request.weights), ("cluster", request.cluster))
        if given is not None
    }
    names = {name for expression in _expressions(formula) for name in expression.names}
    names |= {name for expression in _expressions(formula) for name in expression.mentions()}
    names |= {name.rsplit(".", cut)[0] for name in names for cut in range(name.count(".") + 1)}
    # Only what the formula names travels to the workers.
    own = {name: namespace[name] for name in names if name in namespace}
    own = {name: value for name, value in own.items() if name not in meta or callable(value)}
    memory: Memory = {}
    scope = Scope(meta, own, memory)
    for name in sides:
        scope.columns.label(name)
    for expression in _expressions(formula):  # here, a misspelling meets all the columns
        for name in expression.mentions() & set(expression.names):
            scope.variable(name, name in expression.quoted)
    partitions = _only(frame, names | sides).to_delayed()

    while True:
        look = partial(_look, formula, own, memory, request)
        seen = reduce_partitions(partitions, look, _merge_findings, progress)
        if seen is None:
            raise DataError("No rows are left to fit: the data are empty.")
        if not seen.pending:
            break
        for key, (transform, summaries) in seen.pending.items():
            try:
                if not summaries:
                    raise ValueError("the column has no values")
                memory[key] = transform.combine(summaries)
            except ValueError as error:
                raise FormulaError(f"Cannot evaluate {key[0]}: {error}") from None
    scope.captured, scope.data_used = seen.captured, dict.fromkeys(seen.required)
    blueprint = draw_up(text, scope, request, seen.survey, missing, seen.largest)
    return blueprint, PartitionedSource(frame, blueprint.recipe, request, progress)


def _expressions(formula: Formula) -> list[Expression]:
    used = [v for i, v in enumerate(formula.variables) if i not in formula.removed]
    return [*used, formula.response] if formula.response else used


@dataclass
class _Findings:
    pending: dict[tuple[str, int], tuple[Any, list[Any]]]
    survey: Any = None
    captured: Any = None
    required: tuple[str, ...] = ()
    largest: int = 0


def _look(
    formula: Formula,
    namespace: dict[str, Any],
    memory: Memory,
    request: Request,
    frame: pd.DataFrame,
    _: int,
) -> _Findings | None:
    if not len(frame):
        return None
    scope, pending = Scope(frame, namespace, memory, partitioned=True), {}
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
    survey = planning.survey(read(formula, scope, request))
    for name in scope.data_used:
        if name not in scope.columns:
            raise FormulaError(f"With a Dask frame, {name!r} must be one of its columns.")
    _refuse_nonlocal(survey.nonlocal_variables)
    return _Findings({}, survey, scope.captured, tuple(scope.data_used), len(frame))


def _refuse_nonlocal(names: Sequence[str]) -> None:
    for name in names:
        raise FormulaError(
            f"{name} cannot be computed one partition at a time: a row's value depends on other "
            "rows. Make it a column with Dask first."
        )


def _merge_findings(parts: list[_Findings | None]) -> _Findings | None:
    found = [part for part in parts if part is not None]
    if not found:
        return None
    pending: dict[tuple[str, int], tuple[Any, list[Any]]] = {}
    for part in found:
        for key, (transform, summaries) in part.pending.items():
            pending.setdefault(key, (transform, []))[1].extend(summaries)
    if pending:
        return _Findings(pending)
    survey = _merge_surveys([part.survey for part in found])
    return replace(found[0], survey=survey, largest=max(part.largest for part in found))


def _merge_surveys(parts: list[Survey]) -> Survey:
    # A partition with no complete row may not even show a column's type.
    merged = Survey({}, {}, {}, [], Tally(), [])
    for part in parts:
        merged.tally.add(part.tally)
    for part in [part for part in parts if part.tally.kept] or parts[:1]:
        merged.widths |= part.widths
        for position, factor in part.factors.items():
            merged.factors[position] = _united(merged.factors.get(position, factor), factor)
            seen = merged.used.get(position, [])
            merged.used[position] = list(dict.fromkeys(seen + part.used[position]))
    if merged.widths.keys() & merged.factors.keys():
        raise DataError("A column holds numbers in some partitions and text in others.")
    return merged


def _united(first: values.Labels, second: values.Labels) -> values.Labels:
    """Where partitions made their own categories, no order holds and the levels get sorted."""
    shorter, longer = sorted((first, second), key=lambda labels: len(labels.levels))
    if set(shorter.levels) <= set(longer.levels):
        return replace(longer, ordered=first.ordered and second.ordered)
    return replace(first, levels=list(dict.fromkeys(first.levels + second.levels)), ordered=False)
