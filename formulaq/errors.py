"""The errors and warnings that users see."""

import os
import sys
import warnings
from types import FrameType

_PACKAGE = os.path.dirname(__file__) + os.sep


class FormulaqError(Exception):
    """The base of every error that formulaq raises."""


class ArgumentError(FormulaqError, ValueError):
    """An argument has a value that cannot be used."""


class ArgumentTypeError(FormulaqError, TypeError):
    """An argument is unknown, or of the wrong type."""


class FormulaError(FormulaqError, ValueError):
    """A formula cannot be read or evaluated."""


class DataError(FormulaqError, ValueError):
    """The data cannot support the model."""


class UnavailableError(FormulaqError, ValueError, AttributeError):
    """The result does not hold what was asked for. hasattr() answers False."""


class UnknownTauError(ArgumentError, KeyError):
    """A set of fits was asked for a quantile that it does not hold."""

    __str__ = Exception.__str__  # KeyError would print the message in quotes


class StorageError(FormulaqError, ValueError):
    """A result cannot be stored or loaded."""


class FormulaqWarning(UserWarning):
    """The base of every warning that formulaq gives."""


class ConvergenceWarning(FormulaqWarning):
    """An iteration stopped before it reached its answer."""


class CollinearityWarning(FormulaqWarning):
    """Terms were dropped because earlier terms determine them."""


class InferenceWarning(FormulaqWarning):
    """Standard errors or intervals are doubtful or missing."""


class DataWarning(FormulaqWarning):
    """The formula or the data may not mean what was intended."""


def warn(message: str, category: type[FormulaqWarning]) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") == "functools"
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
