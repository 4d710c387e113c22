"""The caller's own variables and functions that a formula uses, and how they are stored."""

import copy
import importlib
import inspect
import pickle
import sys
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from types import FrameType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from formulaq.errors import StorageError

_CONTAINERS = (list, dict, set, np.ndarray, pd.Series, pd.DataFrame)


def caller_namespace() -> Mapping[str, Any]:
    """The variables seen by whoever called the public function that calls this."""
    frames = [sys._getframe(2)]
    while (enclosing := _enclosing(frames[-1])) is not None:
        frames.append(enclosing)
    return ChainMap(*(frame.f_locals for frame in frames), frames[0].f_globals)


def _enclosing(frame: FrameType) -> FrameType | None:
    """The running code in which a comprehension, lambda or inner function was written. Python
    hands on none of its variables that only a formula names."""
    code, outer = frame.f_code, frame.f_back
    if not (code.co_flags & inspect.CO_NESTED or code.co_name.endswith(("comp>", "expr>"))):
        return None
    while outer is not None and not any(own is code for own in outer.f_code.co_consts):
        outer = outer.f_back
    return outer


def is_data(value: object, n_rows: int) -> bool:
    """Whether a caller's variable stands in for a column, so that new data must supply it."""
    if not isinstance(value, np.ndarray | pd.Series | pd.DataFrame | pd.Categorical | list):
        return False
    return getattr(value, "ndim", 1) > 0 and len(value) == n_rows


def is_held_value(owner: object, attribute: str) -> bool:
    """Whether an object or module holds under this name something to keep in place of itself."""
    if isinstance(owner, _CONTAINERS) or not hasattr(owner, attribute):
        return False
    value = getattr(owner, attribute)
    if isinstance(owner, ModuleType):
        return is_plain(value)
    return not (callable(value) or isinstance(value, ModuleType))


def is_plain(value: object) -> bool:
    return isinstance(value, (*_CONTAINERS, tuple)) or pd.api.types.is_scalar(value)


def frozen(value: Any) -> Any:
    """A copy of a container, so that later edits do not change predictions."""
    if type(value) in (list, tuple):
        return type(value)(map(frozen, value))
    if type(value) is dict:
        return {key: frozen(item) for key, item in value.items()}
    return copy.copy(value) if isinstance(value, _CONTAINERS) else value


@dataclass(frozen=True)
class Reference:
    """A module or function by name. It is imported only when a prediction needs it."""

    module: str
    path: str
    attributes: dict[str, Any] | None = None  # for an instance of the class that is named

    def load(self) -> Any:
        try:
            found: Any = importlib.import_module(self.module)
            for part in filter(None, self.path.split(".")):
                found = getattr(found, part)
        except (ImportError, AttributeError):
            raise StorageError(
                f"The formula uses {self.path or self.module!r} from the module {self.module!r}, "
                "which is not available here. Define or import it, then try again."
            ) from None
        if self.attributes is not None:
            found = object.__new__(found)
            vars(found).update(self.attributes)
        return found


def storable(name: str, value: Any) -> Any:
    if isinstance(value, ModuleType):
        return Reference(value.__name__, "")
    if callable(value) and hasattr(value, "__qualname__"):
        reference = Reference(getattr(value, "__module__", None) or "numpy", value.__qualname__)
        try:
            if reference.load() is value:
                return reference
        except StorageError:
            # In a joblib worker, the script's own functions have names only back in the script.
            if reference.module == "__main__" and reference.path.isidentifier():
                return reference
    if type(value).__module__.startswith("patsy.") and not callable(value):
        # patsy's objects refuse to be pickled.
        return Reference(type(value).__module__, type(value).__name__, dict(vars(value)))
    try:
        pickle.dumps(value)
    except Exception:
        raise StorageError(
            f"This result cannot be stored, because its formula uses {name!r}, which cannot be "
            "pickled. Define it with def at the top level of a module, or make the column first."
        ) from None
    return value


def restored(value: Any) -> Any:
    return value.load() if isinstance(value, Reference) else value
