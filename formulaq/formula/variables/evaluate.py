"""Evaluates one variable of a formula by walking its syntax tree.

Each part of the tree is a column, which was read from the rows and has a value for each, or else a
constant. A part that was read from the rows and has no value for each, such as mean(x) or
t.iloc[0], is a statistic. It is remembered from the fit, and is a constant from then on.
"""

import ast
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from formulaq.doubts import doubt
from formulaq.errors import DataWarning, FormulaError, FormulaqError
from formulaq.formula.data import frames, text
from formulaq.formula.functions import catalogue, elementwise, factors, operators, vectors
from formulaq.formula.functions.factors import Category
from formulaq.formula.functions.transforms import Transform
from formulaq.formula.syntax.expression import Expression
from formulaq.formula.variables import calls, learning
from formulaq.formula.variables.learning import Unlearned
from formulaq.formula.variables.scope import Key, Scope

_ARITHMETIC: dict[type, operators.Binary] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
_COMPARISONS: dict[type, operators.Binary] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_PYTHONS_OWN: dict[type, operators.Binary] = {
    ast.MatMult: operator.matmul,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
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
_TAKE_FACTORS = (factors.C, factors.factor, factors.relevel, elementwise.identity)
_TAKE_LABELS = (*_TAKE_FACTORS[:3], factors.interaction, factors.add_na, vectors.as_character)
_GIVE_VECTORS = {"c", ":", "seq", "seq_len", "rep", "sort", "unique", "range", "quantile"}
_SIZED = (np.ones, np.zeros)
# These compare their first argument with the others, which is done at its own precision.
_COMPARING = {"%in%", "is.element", "cut", "findInterval", "digitize", "isin", "between"}
_COMPARING |= {"eq", "ne", "lt", "le", "gt", "ge"}
# A probe of some rows could miss that these read others.
_ACROSS_ROWS = {"groupby", "shift", "diff", "pct_change", "rank", "rolling", "expanding", "ewm"}
_ACROSS_ROWS |= {"ffill", "bfill", "interpolate", "duplicated", "cumsum", "cummax", "cummin"}


def evaluate(expression: Expression, scope: Scope) -> Any:
    try:
        with np.errstate(all="ignore"):
            walker, reads = _Walker(expression, scope), scope.data_reads
            result = walker.aligned(expression.tree)
        if walker.across_rows or scope.data_reads == reads:
            scope.nonlocal_labels.add(expression.label)
        return result
    except (FormulaqError, Unlearned, Warning):
        raise
    except Exception as error:
        for name in sorted(expression.mentions()):
            if name in scope.columns:
                text.refuse_misread_column(name, scope.columns[name])
        reason = "it needs more memory than there is" if isinstance(error, MemoryError) else error
        raise FormulaError(f"Cannot evaluate {expression.label}: {reason}") from error


class _Walker:
    def __init__(self, expression: Expression, scope: Scope) -> None:
        self.expression, self.scope, self.label = expression, scope, expression.label
        # The arguments of the caller's own functions follow pandas' rules, as they do in patsy.
        self.as_in_pandas = False
        self.statistics: list[Key] = []  # those learnt so far
        self.across_rows = False
        self.sizing = False  # as in np.ones(len(x)), which needs the length of the rows at hand

    def value(self, node: ast.expr | None, as_stored: bool = False) -> Any:
        scope, number = self.scope, self.expression.number(node)
        key = (self.label, number or 0)
        if number is not None and "constant" in scope.memory.get(key, ()):
            return scope.memory[key]["constant"]
        reads, learnt, across_rows = scope.data_reads, len(self.statistics), self.across_rows
        result = self._evaluated(node, as_stored)
        from_rows = scope.data_reads > reads or len(self.statistics) > learnt
        if (
            number is not None
            and from_rows
            and not self.sizing
            and self._is_statistic(node, result, reads)
        ):
            result = learning.remember(scope, key, result, self.statistics[learnt:])
            self.statistics[learnt:], scope.data_reads = [key], reads
            self.across_rows = across_rows
        return result

    def aligned(self, node: ast.expr, as_stored: bool = False, by_label: bool = False) -> Any:
        """The one rule for rows: what has no labels is matched by position. What has them in
        another order than the data is refused, unless an operator matches it `by_label`."""
        reads = self.scope.data_reads
        value, index = self.value(node, as_stored), self.scope.index
        if isinstance(value, Category) or np.ndim(value) != 1 or len(value) != len(index):
            return value.to_numpy() if isinstance(value, pd.Series | pd.Index) else value
        if self.scope.data_reads == reads:
            return value.to_numpy() if isinstance(value, pd.Series) else value
        if not isinstance(value, pd.Series):
            return pd.Series(value, index=index)
        if value.index.equals(index):
            return value
        if isinstance(value.index, pd.RangeIndex) and value.index.start == 0 < value.index.step:
            return value.set_axis(index)
        if by_label and value.index.is_unique and index.isin(value.index).all():
            return value.reindex(index)
        raise FormulaError(f"{self.label} has its rows in another order than the data.")

    def _is_statistic(self, node: ast.expr | None, result: Any, reads_before: int) -> bool:
        if isinstance(result, pd.Series | pd.DataFrame) and result.index.equals(self.scope.index):
            return False
        if isinstance(result, np.ndarray | pd.Series | pd.DataFrame | list) and np.ndim(result):
            # A vector may by chance be as long as the data.
            summarises = self._called(node) in catalogue.STATISTICS
            constant = summarises or self.scope.data_reads == reads_before
            return constant or len(result) != len(self.scope.index)
        return isinstance(result, dict | set) or pd.api.types.is_scalar(result)

    def _evaluated(self, node: ast.expr | None, as_stored: bool) -> Any:
        match node:
            case None:
                return None
            case ast.Constant():
                return node.value
            case ast.Name():
                name = self.expression.name_of(node)
                if "." in name and name not in self.scope.columns:
                    self._python(name)
                return self.scope.variable(name, name in self.expression.quoted, as_stored)
            case ast.Call():
                return self._call(node)
            case ast.BinOp():
                return self._arithmetic(node)
            case ast.Compare():
                return self._comparison(node)
            case ast.BoolOp():
                apply = operator.and_ if isinstance(node.op, ast.And) else operator.or_
                values = self._recycled([self._operand(value) for value in node.values])
                return reduce(lambda a, b: operators.logical(apply, a, b), values)
            case ast.UnaryOp():
                return _UNARY[type(node.op)](*self._recycled([self._operand(node.operand)]))
            case ast.Attribute():
                self._python(node.attr)
                return getattr(self.value(node.value), node.attr)
            case ast.Subscript():
                return self._subscript(node)
            case ast.Slice():
                return slice(self.value(node.lower), self.value(node.upper), self.value(node.step))
            case ast.IfExp():
                return self.value(node.body if self.value(node.test) else node.orelse)
            case ast.List():
                return self._values(node.elts, self.value)
            case ast.Tuple():
                return tuple(self._values(node.elts, self.value))
            case ast.Set():
                return set(self._values(node.elts, self.value))
            case ast.Dict():
                return {self.value(k): self.value(v) for k, v in zip(node.keys, node.values)}
        raise FormulaError(f"{self.label} uses syntax that a formula cannot hold.")

    def _python(self, name: str = "") -> None:
        """The variable goes through code that we cannot see into, which will be probed."""
        if not name.startswith("np."):
            self.scope.opaque.add(self.label)
            self.across_rows |= name.rpartition(".")[2] in _ACROSS_ROWS

    def _subscript(self, node: ast.Subscript) -> Any:
        self._python()
        value, key = self.value(node.value), self.value(node.slice)
        is_column = isinstance(node.value, ast.Name) and isinstance(value, pd.Series)
        is_column = is_column and value.index.equals(self.scope.index)
        if (self._called(node.value) in _GIVE_VECTORS and isinstance(key, int | slice | list)) or (
            is_column and type(key) is int and key > 0
        ):
            doubt(
                f"In {self.label}, [] is Python's, which counts from 0 where R counts from 1. To "
                "make that plain, write x.iloc[0] for a column, or list(v)[0] for a vector.",
                DataWarning,
            )
        return value[key]

    def _values(self, nodes: list[ast.expr], take: Callable[[ast.expr], Any]) -> list[Any]:
        values: list[Any] = []
        for node in nodes:
            values += self.value(node.value) if isinstance(node, ast.Starred) else [take(node)]
        return values

    def _operand(self, node: ast.expr, as_stored: bool = False, by_label: bool = True) -> Any:
        value = self.aligned(node, as_stored, by_label)
        return value.column() if isinstance(value, Category) else value

    def _recycled(self, values: list[Any]) -> list[Any]:
        if any(getattr(value, "ndim", 1) > 1 for value in values):  # as NumPy broadcasts them
            return [np.asarray(value) if isinstance(value, list) else value for value in values]
        has_column = any(isinstance(value, pd.Series) for value in values)
        if has_column and any(isinstance(v, list | np.ndarray) and np.size(v) > 1 for v in values):
            self.across_rows = True  # if they can meet at all, it is by position
        return vectors.recycled(values, len(self.scope.index) if has_column else None)

    def _arithmetic(self, node: ast.expr) -> Any:
        steps = []
        while isinstance(node, ast.BinOp):  # a long sum is a loop, not a recursion
            steps.append(node)
            node = node.left
        left = self._operand(node)
        for step in reversed(steps):
            right, kind = self._operand(step.right), type(step.op)
            if kind in _ARITHMETIC:
                left = operators.arithmetic(_ARITHMETIC[kind], *self._recycled([left, right]))
            else:
                self._python()
                left = _PYTHONS_OWN[kind](left, right)
        return left

    def _comparison(self, node: ast.Compare) -> Any:
        sides = [node.left, *node.comparators]
        values = list(map(self._operand, sides))
        if any(map(self._is_single, sides)):
            values = list(map(operators.at_single_precision, values))
        results = [
            operators.compare(_COMPARISONS[type(op)], *self._recycled([left, right]))
            if type(op) in _COMPARISONS
            else _PYTHONS_OWN[type(op)](left, right)
            for op, left, right in zip(node.ops, values, values[1:])
        ]
        result = reduce(operator.and_, results)
        return result if self.as_in_pandas else operators.keeping_gaps(result, *values)

    def _is_single(self, node: ast.expr) -> bool:
        """Whether it reads columns, and all of them are float32."""
        known, names = self.scope.columns, self.expression.mentions(node)
        names = {name if name in known else name.split(".")[0] for name in names}
        columns = [known[name] for name in names if name in known]
        return bool(columns) and all(map(frames.is_single, columns))

    def _called(self, node: ast.expr | None) -> str:
        function = node.func if isinstance(node, ast.Call) else None
        if isinstance(function, ast.Name):
            return self.expression.name_of(function).rpartition("::")[2]
        return function.attr if isinstance(function, ast.Attribute) else ""

    def _call(self, node: ast.Call) -> Any:
        scope, name, outer = self.scope, self._called(node), self.as_in_pandas
        key, reads = (self.label, self.expression.number(node) or 0), scope.data_reads
        if isinstance(node.func, ast.Name):
            function = scope.function(self.expression.name_of(node.func))
        else:
            self.as_in_pandas = True
            function = self.value(node.func)
        is_method, is_ours = scope.data_reads > reads, calls.is_ours(function)
        self.as_in_pandas = outer or not is_ours
        sizing, self.sizing = self.sizing, self.sizing or any(function is own for own in _SIZED)
        arguments, keywords = self._arguments(node, function)
        self.as_in_pandas, self.sizing = outer, sizing
        compared = node.func if is_method else next(iter(node.args), node)
        if {name, name.rpartition(".")[2]} & _COMPARING and self._is_single(compared):
            arguments = list(map(operators.at_single_precision, arguments))
            keywords = {k: operators.at_single_precision(v) for k, v in keywords.items()}

        if isinstance(function, type) and issubclass(function, Transform):
            return learning.transformed(scope, key, name, function, arguments, keywords)
        if hasattr(function, "__patsy_stateful_transform__"):
            return learning.patsy_transformed(scope, key, function, arguments, keywords)
        if isinstance(function, np.ufunc) or function is pow:
            return calls.call_ufunc(function, self._recycled(arguments), keywords)
        if not is_ours:
            self.scope.opaque.add(self.label)
            self.across_rows |= is_method and name.rpartition(".")[2] in _ACROSS_ROWS
            return function(*arguments, **keywords)
        if name in catalogue.ELEMENTWISE:
            arguments = self._recycled(arguments)
        if name in (*catalogue.NONLOCAL, "sort", "c", "rep", "seq") and scope.data_reads > reads:
            self.across_rows = True
        return calls.call_as_in_r(name, function, arguments, keywords, learning.learner(scope, key))

    def _arguments(self, node: ast.Call, function: Any) -> tuple[list[Any], dict[str, Any]]:
        def take(argument: ast.expr) -> Any:
            if not (calls.is_ours(function) or isinstance(function, np.ufunc)):
                return self.value(argument)
            as_stored = any(function is own for own in _TAKE_LABELS)
            if any(function is own for own in _TAKE_FACTORS):
                return self.aligned(argument, as_stored)
            return self._operand(argument, as_stored, by_label=False)

        arguments = self._values(node.args, take)
        keywords: dict[str, Any] = {}
        for keyword in node.keywords:
            value = take(keyword.value)
            keywords.update(value if keyword.arg is None else {keyword.arg: value})
        return arguments, keywords
