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
    """A result was asked for a fit that it does not hold, as a path for another strength."""

    __str__ = Exception.__str__  # KeyError would print the message in quotes


class UnknownTauError(UnknownKeyError):
    """A set of fits was asked for a quantile that it does not hold."""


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
