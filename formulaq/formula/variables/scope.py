"""Decides what each name in a formula stands for."""

import builtins
import difflib
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from formulaq._types import Floats
from formulaq.errors import DataError, FormulaError
from formulaq.formula.data import frames
from formulaq.formula.functions.catalogue import CONSTANTS, ELSEWHERE, FUNCTIONS
from formulaq.formula.variables import captured

Key = tuple[str, int]  # a variable's label, and the number of a part of it
Memory = dict[Key, Any]  # what each part learnt
_R_PACKAGES = ("base", "stats", "splines", "lubridate")
_ABSENT = object()


class Scope:
    """A bare name is a column, else the caller's variable. A called name is a function."""

    def __init__(
        self,
        frame: pd.DataFrame,
        namespace: Mapping[str, Any],
        memory: Memory | None = None,
        required: tuple[str, ...] = (),
        partitioned: bool = False,
    ) -> None:
        self.columns = frames.Columns(frame)
        self.index = frame.index
        self.namespace = namespace
        self.learning = memory is None
        self.memory: Memory = {} if memory is None else memory
        self.required = required
        self.partitioned = partitioned
        self.captured: dict[str, Any] = {}
        self.data_used: dict[str, Any] = {}
        self.data_reads = 0
        self.opaque: set[str] = set()  # variables that went through functions we cannot see into
        self.nonlocal_labels: set[str] = set()  # variables that plainly read other rows

    @property
    def has_all_rows(self) -> bool:
        return self.learning and not self.partitioned

    def column(self, name: str) -> pd.Series:
        self.data_reads += 1
        if not isinstance(self.data_used.get(name), pd.Series):
            self.data_used[name] = self.columns[name]
        return self.data_used[name]

    def floats(self, name: str) -> Floats | None:
        """The quick way to a column, if it is float64."""
        array = self.columns.floats(name)
        if array is not None:
            self.data_used.setdefault(name, array)
        return array

    def variable(self, name: str, quoted: bool = False, as_stored: bool = False) -> Any:
        parts = [name] if quoted else name.split(".")
        for length in range(len(parts), 0, -1):
            head, attributes = ".".join(parts[:length]), parts[length:]
            if head in self.columns:
                found = self.column(head)
                found = found if as_stored else frames.plain(found)
            elif head in self.required:
                raise self.columns.not_found(head)
            else:
                found = self._callers(head, attributes)
                if found is _ABSENT:
                    found = CONSTANTS.get(
                        head, FUNCTIONS.get(head, vars(builtins).get(head, found))
                    )
            if found is not _ABSENT:
                try:
                    return reduce(getattr, attributes, found)
                except AttributeError:
                    break
        raise self.columns.not_found(name)

    def function(self, name: str) -> Any:
        if "::" in name:
            package, *_, bare = name.split(":")
            if package in _R_PACKAGES and bare in FUNCTIONS:
                return FUNCTIONS[bare]
            raise _unknown_function(name)
        own = captured.restored(self.namespace.get(name))
        # math.log cannot take a column, and patsy's own C or bs mean ours.
        superseded = str(getattr(own, "__module__", "")).split(".")[0] in ("math", "patsy")
        if callable(own) and not (superseded and (name in FUNCTIONS or name == "Q")):
            return self._callers(name, [])
        if name == "Q":
            return self.quoted
        if name in FUNCTIONS:
            return FUNCTIONS[name]
        if "." in name:
            try:
                return self.variable(name)
            except FormulaError:
                pass
        elif hasattr(builtins, name):
            return getattr(builtins, name)
        raise _unknown_function(name)

    def quoted(self, name: object) -> Any:
        return self.variable(str(name), quoted=True)

    def _callers(self, name: str, attributes: list[str]) -> Any:
        """The caller's variable. Of `settings.centre` the value is kept, and not the object."""
        value = captured.restored(self.namespace.get(name, _ABSENT))
        if value is _ABSENT or not self.learning:
            return value
        owner = name
        while attributes and captured.is_held_value(value, attributes[0]):
            name, value = f"{name}.{attributes[0]}", getattr(value, attributes.pop(0))
        # A partition may by chance have as many rows as a list of knots has values.
        constant = self.partitioned and isinstance(value, list | np.ndarray)
        is_data = not constant and captured.is_data(value, len(self.index))
        labelled = isinstance(value, pd.Series | pd.DataFrame)
        if is_data and labelled and not value.index.equals(self.index):
            raise DataError(
                f"The variable {name!r} has another index than the data. Make it a column first."
            )
        if not is_data or name != owner:
            return self.captured.setdefault(name, captured.frozen(value))
        self.data_reads += 1
        self.data_used[name] = value
        return value


def _unknown_function(name: str) -> FormulaError:
    bare = name.rpartition(":")[2]
    if bare in ELSEWHERE:
        advice = f"Write {ELSEWHERE[bare]}."
    elif close := difflib.get_close_matches(bare, FUNCTIONS, 1, cutoff=0.75):
        advice = f"Did you mean {close[0]}()?"
    else:
        advice = "Define or import it first, as a Python function."
    return FormulaError(f"The formula calls {name}(), which is not known. {advice}")
