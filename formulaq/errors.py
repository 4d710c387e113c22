"""The errors and warnings that users see."""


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


class UnknownKeyError(ArgumentError, KeyError):
    """A set of fits was asked for a quantile, or a path for a strength, that it does not hold."""

    __str__ = Exception.__str__  # KeyError would print the message in quotes


UnknownTauError = UnknownKeyError  # as pickles of formulaq 0.1.0 name it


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
