"""From a user's data to a design: through a formula, or from plain arrays."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from formulaq import _checks
from formulaq.errors import ArgumentError, ArgumentTypeError, DataError, FormulaError
from formulaq.formula.data import frames
from formulaq.formula.design import coding, instruments, planning
from formulaq.formula.design.base import Design, MemoryDesign, PerRow
from formulaq.formula.design.matrix import ModelMatrix
from formulaq.formula.design.model_frame import Sides, aligned, read
from formulaq.formula.design.spec import DesignSpec
from formulaq.formula.limits import Room
from formulaq.formula.syntax.parse import Formula, parse, uses_dot
from formulaq.formula.variables.scope import Scope
from formulaq.formula.variables.values import Numbers
from formulaq.rows.sparse import is_sparse


def open_design(
    text: str,
    data: Any,
    namespace: Mapping[str, Any],
    *,
    regression: bool = True,
    dot_columns: tuple[str, ...] | None = None,
    missing: str = "drop",
    progress: bool | None = None,
    wide: bool = False,
    instrumented: bool = False,
    absorb_all: bool = False,
    **sides: object,
) -> Design:
    """Unless it is for a `regression`, the formula lists numeric variables alone. '.' stands for
    `dot_columns`, or else for all. A `wide` design may have more columns than rows. A side
    column that is None was not given."""
    if not isinstance(text, str):
        raise ArgumentTypeError(
            f"formula must be text such as 'y ~ x', not {type(text).__name__}. The order of the "
            "arguments is quantreg(formula, data) and robust_cov(data, formula)."
        )
    sides = _checked(missing, sides, regression)
    scope = Scope(frames.as_frame(data._meta if frames.is_dask(data) else data), namespace)
    formula = parse(text, (dot_columns or scope.columns.names) if uses_dot(text) else ())
    _check_parts(formula, regression, instrumented)
    if frames.is_dask(data):
        from formulaq.formula.design.partitioned import open_partitioned

        return open_partitioned(formula, data, namespace, sides, missing, progress)
    frame = read(
        formula,
        scope,
        sides,
        response=regression,
        numeric_only=not regression,
        keeps_gaps=missing == "em",
    )
    n = frame.counts.complete
    spec = planning.plan(formula, scope, frame, missing, Room(n, n, wide), absorb_all)
    own = frames.snapshot(scope.columns.frame)
    matrix = spec.build(frame)
    if instrumented:
        spec, matrix.sides["instruments"] = instruments.instrumented(
            formula, scope, frame, spec, Room(n, n)
        )
    return MemoryDesign(spec, frame.counts, "weights" in sides, matrix, own)


def first_effect(text: object) -> str | None:
    """The name of a formula's first fixed effect, if it has any."""
    if not isinstance(text, str):
        return None
    formula = parse(text, ("any column",) if uses_dot(text) else ())
    return formula.term_label(formula.effects[0]) if formula.effects else None


def _checked(missing: str, sides: dict[str, object], regression: bool = True) -> dict[str, object]:
    _checks.choice("missing", missing, ["drop", "raise"] + ["em"] * (not regression))
    return {name: given for name, given in sides.items() if given is not None}


def _check_parts(formula: Formula, regression: bool, instrumented: bool) -> None:
    if formula.instruments and not instrumented:
        raise FormulaError(
            "The formula has more than one '~', and this model has no instruments. Use "
            "iv_quantreg()."
        )
    if instrumented and not formula.instruments:
        raise FormulaError(
            "The formula needs instruments, as in 'y ~ x | d ~ z', where z instruments d."
        )
    if regression and formula.response is None:
        raise FormulaError("The formula needs a response before '~', as in 'y ~ x'.")
    if not regression and (formula.response or formula.offsets or formula.effects):
        raise FormulaError(
            "A covariance has no response, offset or fixed effects. List its variables after "
            "'~', as in '~ log(a) + b'."
        )


def array_design(
    y: Any, X: Any, intercept: bool, missing: str, wide: bool, **sides: object
) -> MemoryDesign:
    """The columns of X as they are. Side columns may be named among them."""
    if frames.is_dask(X):
        raise ArgumentError("quantreg_arrays() does not take Dask frames. Use quantreg().")
    y = y.squeeze(axis=1) if np.ndim(y) == 2 and np.shape(y)[1] == 1 else y
    if np.ndim(y) != 1:
        raise DataError(f"y must have one dimension, and it has shape {np.shape(y)}.")
    if is_sparse(X):
        if X.ndim == 2 and coding.is_worth_sparse(len(y), X.shape[1], X.nnz / max(len(y), 1)):
            return _sparse_design(y, X, intercept, missing, wide, _checked(missing, sides))
        X = X.toarray()
    data = frames.array_frame(np.empty((len(y), 0)) if X is None else X, "X")
    if len(data) != len(y):
        raise DataError(f"y has {len(y):,} rows and X has {len(data):,}.")
    if isinstance(y, pd.Series) and not isinstance(X, pd.DataFrame | pd.Series):
        data = data.set_axis(y.index)
    columns = frames.Columns(data)
    if intercept and "Intercept" in columns:
        raise FormulaError("X has a column named Intercept already. Pass intercept=False.")
    spec, data = _array_spec(y, columns.names, intercept), frames.snapshot(data)
    data[spec.response_name] = aligned("y", y, columns).array
    sides = _checked(missing, sides)
    frame = spec.read(data, sides, response=True)
    frame.counts.check(missing)
    rounded = [
        j + intercept for j, v in frame.variables.items() if isinstance(v, Numbers) and v.rounded
    ]
    spec = replace(spec, rounded_terms=rounded)
    n = frame.counts.complete
    Room(n, n, wide).require([(1, term) for term in spec.terms])
    planning.check_terms(spec.terms, columns.names)
    return MemoryDesign(spec, frame.counts, "weights" in sides, spec.build(frame), data)


def _sparse_design(
    y: Any, X: Any, intercept: bool, missing: str, wide: bool, sides: Sides
) -> MemoryDesign:
    n, width = X.shape
    if n != len(y):
        raise DataError(f"y has {len(y):,} rows and X has {n:,}.")
    Room(n, n, wide).require([(1, "X")] * (width + intercept), sparse=True)
    spec = _array_spec(y, tuple(f"x{j + 1}" for j in range(width)), intercept)
    data = frames.as_column(y).to_frame(spec.response_name).copy()
    frame, columns = spec.read_sparse(X, sides, data)
    frame.counts.check(missing)
    matrix = ModelMatrix.of(frame, columns)
    return MemoryDesign(replace(spec, sparse=True), frame.counts, "weights" in sides, matrix, data)


def _array_spec(y: Any, names: tuple[str, ...], intercept: bool) -> DesignSpec:
    name = y.name if isinstance(y, pd.Series) and isinstance(y.name, str) else "y"
    name = name.replace("`", "'") or "y"
    while name in names:
        name += "_"
    return DesignSpec(
        text=f"`{name}` ~ {intercept:d}{' + .' if names else ''}",
        response_name=name,
        terms=["Intercept"] * intercept + list(names),
        has_intercept=intercept,
        required=(name, *names),
        by_position=bool(names),
    )


def table_for_new(design: Design, new: Any, function: PerRow, columns: pd.Index) -> pd.DataFrame:
    """`function` of new rows: a row for each of them, NaN where it is incomplete."""
    spec = design.spec
    design.check_callers_code()

    def table(rows: Any) -> pd.DataFrame:
        matrix, index = spec.new_rows(rows)
        return pd.DataFrame(matrix.with_gaps(function(matrix)), index, columns, copy=False)

    if not frames.is_dask(new):
        return table(new)
    from formulaq.formula.design.partitioned import lazily, refuse_nonlocal

    refuse_nonlocal(spec.nonlocal_terms)
    return lazily(new, table, columns)
