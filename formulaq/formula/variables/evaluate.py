"""Evaluates one variable of a formula by walking its syntax tree."""

import ast
import operator
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from formulaq.errors import DataError, FormulaError, FormulaqError
from formulaq.formula.data import frames, text
from formulaq.formula.functions import catalogue, operators
from formulaq.formula.functions.transforms import Transform
from formulaq.formula.syntax.expression import Expression
from formulaq.formula.variables import captured
from formulaq.formula.variables.scope import Scope

_BINARY: dict[type, operators.Binary] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
_PLAIN: dict[type, operators.Binary] = {
    ast.MatMult: operator.matmul,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Is: operator.is_,
    ast.IsNot: operator.is_not,
    ast.In: lambda item, container: item in container,
    ast.NotIn: lambda item, container: item not in container,
}
_UNARY: dict[type, Any] = {
    ast.USub: operators.negative,
    ast.UAdd: operator.pos,
    ast.Invert: operator.invert,
    ast.Not: operators.logical_not,
}
_OVERFLOWING: dict[Any, Any] = {
    np.power: lambda a, b: operators.arithmetic(operator.pow, a, b),
    pow: lambda a, b: operators.arithmetic(operator.pow, a, b),
    np.multiply: lambda a, b: operators.arithmetic(operator.mul, a, b),
    np.square: lambda a: operators.arithmetic(operator.pow, a, 2),
}
_OURS = {id(function) for function in catalogue.FUNCTIONS.values()}
_TAKE_LABELS = (catalogue.C, catalogue.factor, catalogue.relevel)


class Unlearned(Exception):
    """A partition met a transform whose state must first be learnt from all partitions."""

    def __init__(self, key: tuple[str, int], transform: Transform, summary: Any) -> None:
        self.key, self.transform, self.summary = key, transform, summary


def evaluate(expression: Expression, scope: Scope) -> Any:
    if expression.bare_name is not None:
        return scope.variable(expression.bare_name, quoted=bool(expression.quoted))
    try:
        with np.errstate(all="ignore"):
            return _Walker(expression, scope).value(expression.tree)
    except (FormulaqError, Unlearned, Warning):
        raise
    except Exception as error:
        for name in sorted(expression.mentions()):
            if name in scope.columns:
                text.refuse_misread_column(name, scope.columns[name])
        raise FormulaError(f"Cannot evaluate {expression.label}: {error}") from error


class _Walker:
    def __init__(self, expression: Expression, scope: Scope) -> None:
        self.expression, self.scope = expression, scope
        # The arguments of the caller's own functions follow pandas' rules, as they do in patsy.
        self.as_in_pandas = False

    def value(self, node: ast.expr | None) -> Any:
        match node:
            case None:
                return None
            case ast.Constant():
                return node.value
            case ast.Name():
                return self._name(node)
            case ast.Call():
                return self._call(node)
            case ast.BinOp():
                return self._arithmetic(node)
            case ast.Compare():
                return self._comparison(node)
            case ast.BoolOp():
                apply = operator.and_ if isinstance(node.op, ast.And) else operator.or_
                values = self._values(node.values)
                return reduce(lambda a, b: operators.logical(apply, a, b), values)
            case ast.UnaryOp():
                return _UNARY[type(node.op)](self.value(node.operand))
            case ast.Attribute():
                return getattr(self.value(node.value), node.attr)
            case ast.Subscript():
                return self.value(node.value)[self.value(node.slice)]
            case ast.Slice():
                return slice(self.value(node.lower), self.value(node.upper), self.value(node.step))
            case ast.IfExp():
                return self.value(node.body if self.value(node.test) else node.orelse)
            case ast.List():
                return self._values(node.elts)
            case ast.Tuple():
                return tuple(self._values(node.elts))
            case ast.Set():
                return set(self._values(node.elts))
            case ast.Dict():
                return {self.value(k): self.value(v) for k, v in zip(node.keys, node.values)}
        raise FormulaError(f"{self.expression.label} uses syntax that a formula cannot hold.")

    def _values(self, nodes: list[ast.expr]) -> list[Any]:
        values: list[Any] = []
        for node in nodes:
            values += (
                self.value(node.value) if isinstance(node, ast.Starred) else [self.value(node)]
            )
        return values

    def _name(self, node: ast.Name, as_stored: bool = False) -> Any:
        name = self.expression.name_of(node)
        return self.scope.variable(name, name in self.expression.quoted, as_stored)

    def _arithmetic(self, node: ast.expr) -> Any:
        steps = []
        while isinstance(node, ast.BinOp):  # a long sum is a loop, not a recursion
            steps.append(node)
            node = node.left
        left = self.value(node)
        for step in reversed(steps):
            right = self.value(step.right)
            if text.is_text(left) != text.is_text(right) and type(step.op) is ast.Mult:
                raise TypeError("text cannot be multiplied")
            if type(step.op) in _BINARY:
                left = operators.arithmetic(_BINARY[type(step.op)], left, right)
            else:
                left = _PLAIN[type(step.op)](left, right)
        return left

    def _comparison(self, node: ast.Compare) -> Any:
        values = self._values([node.left, *node.comparators])
        if any(map(text.is_text, values)) and any(operators.kind(v) in "if" for v in values):
            raise TypeError("text cannot be compared with a number")
        results = [_PLAIN[type(op)](a, b) for op, a, b in zip(node.ops, values, values[1:])]
        result = reduce(operator.and_, results)
        return result if self.as_in_pandas else operators.keeping_gaps(result, *values)

    def _call(self, node: ast.Call) -> Any:
        scope = self.scope
        number = self.expression.call_numbers[node.col_offset, node.end_col_offset]
        key = (self.expression.label, number)
        if "constant" in scope.memory.get(key, ()):
            return scope.memory[key]["constant"]
        reads_before = scope.data_reads
        function, arguments, keywords = self._parts(node)
        if isinstance(function, type) and issubclass(function, Transform):
            column = arguments.pop(0) if arguments else keywords.pop("x")
            return self._transformed(key, function(*arguments, **keywords), column)
        if hasattr(function, "__patsy_stateful_transform__"):
            return self._patsy_transformed(key, function, arguments, keywords)
        if (isinstance(function, np.ufunc) or function is pow) and not keywords:
            function = _OVERFLOWING.get(function, function)
        result = function(*arguments, **keywords)
        # A statistic of a column, such as mean(x), must not be taken afresh from new rows.
        if scope.data_reads > reads_before and self._is_statistic(result):
            if scope.partitioned:
                raise self._not_in_pieces("Compute the statistic first and write its value.")
            if scope.learning:
                scope.memory[key] = {"constant": result}
        elif id(function) not in _OURS and not isinstance(function, np.ufunc):
            scope.opaque.add(self.expression.label)
        return result

    def _parts(self, node: ast.Call) -> tuple[Any, list[Any], dict[str, Any]]:
        outer = self.as_in_pandas
        if isinstance(node.func, ast.Name):
            function = self.scope.function(self.expression.name_of(node.func))
        else:
            self.as_in_pandas = True
            function = self.value(node.func)
        self.as_in_pandas = outer or id(function) not in _OURS
        first = node.args[0] if node.args else None
        if isinstance(first, ast.Name) and any(function is f for f in _TAKE_LABELS):
            arguments = [self._name(first, as_stored=True), *self._values(node.args[1:])]
        else:
            arguments = self._values(node.args)
        keywords: dict[str, Any] = {}
        for keyword in node.keywords:
            value = self.value(keyword.value)
            keywords.update(value if keyword.arg is None else {keyword.arg: value})
        self.as_in_pandas = outer
        return function, arguments, keywords

    def _is_statistic(self, result: Any) -> bool:
        if isinstance(result, np.ndarray | pd.Series | list) and np.ndim(result):
            return len(result) != len(self.scope.index)
        return isinstance(result, int | float | np.generic | pd.Timestamp)

    def _transformed(self, key: tuple[str, int], transform: Transform, column: Any) -> Any:
        if isinstance(column, pd.Series) and frames.is_date(column):
            raise TypeError("convert dates to a number first, as in (d - d.min()).dt.days")
        x = np.asarray(operators.as_float(column))
        if np.isinf(x).any():
            count = int(np.isinf(x).sum())
            raise DataError(f"{self.expression.label} is given {count:,} infinite values.")
        present = ~np.isnan(x).any(axis=tuple(range(1, x.ndim)))
        x = x[present]
        if key not in self.scope.memory:
            if self.scope.partitioned and transform.needs_all_rows:
                raise self._not_in_pieces("Give explicit knots, as in bs(x, knots=c(10, 20)).")
            summary = transform.summarize(x) if len(x) else None
            if self.scope.partitioned:
                raise Unlearned(key, transform, summary)
            if summary is None:
                raise ValueError("the column has no values")
            self.scope.memory[key] = transform.combine([summary])
        return self._spread(transform.apply(self.scope.memory[key], x), present)

    def _patsy_transformed(
        self, key: tuple[str, int], function: Any, arguments: list[Any], keywords: dict[str, Any]
    ) -> Any:
        if self.scope.partitioned:
            raise self._not_in_pieces("Use bs() or ns() with explicit knots.")
        n_rows = len(self.scope.index)
        present = np.ones(n_rows, dtype=bool)
        for column in filter(lambda a: captured.is_data(a, n_rows), arguments):
            present &= ~np.asarray(pd.isna(column)).reshape(n_rows, -1).any(axis=1)
        arguments = [
            np.asarray(a)[present] if captured.is_data(a, n_rows) else a for a in arguments
        ]
        transform = function.__patsy_stateful_transform__()
        if key not in self.scope.memory:
            transform.memorize_chunk(*arguments, **keywords)
            transform.memorize_finish()
            self.scope.memory[key] = {"attributes": dict(vars(transform))}
        vars(transform).update(self.scope.memory[key]["attributes"])
        return self._spread(np.asarray(transform.transform(*arguments, **keywords)), present)

    def _spread(self, values: Any, present: Any) -> Any:
        if not present.all():
            values, known = np.full((len(present), *values.shape[1:]), np.nan), values
            values[present] = known
        return pd.Series(values, index=self.scope.index) if values.ndim == 1 else values

    def _not_in_pieces(self, remedy: str) -> FormulaError:
        return FormulaError(
            f"{self.expression.label} cannot be computed one partition at a time. {remedy}"
        )
