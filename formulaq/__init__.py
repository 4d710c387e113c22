"""Exact quantile regression and robust covariance through R-style formulas."""

from formulaq.covariance.api import robust_cov
from formulaq.covariance.options import CovarianceOptions, CovarianceRecord
from formulaq.covariance.results import RobustCovariance
from formulaq.covariance.weights import MM, Huber, Minimax, StudentT, Tyler, WeightFunctions
from formulaq.errors import (
    ArgumentError,
    ArgumentTypeError,
    CollinearityWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    FormulaqError,
    FormulaqWarning,
    InferenceWarning,
    StorageError,
    UnavailableError,
)
from formulaq.quantile.api import quantreg, quantreg_arrays
from formulaq.quantile.fits import QuantileFit, QuantileFitSet
from formulaq.quantile.hypotheses import WaldTest
from formulaq.quantile.nested import anova
from formulaq.quantile.options import DrawRecord, IterationRecord, SolverOptions
from formulaq.quantile.prediction import Prediction
from formulaq.quantile.status import Status
from formulaq.report.summary import Summary

__version__ = "0.1.0"

__all__ = [
    "MM",
    "ArgumentError",
    "ArgumentTypeError",
    "CollinearityWarning",
    "ConvergenceWarning",
    "CovarianceOptions",
    "CovarianceRecord",
    "DataError",
    "DataWarning",
    "DrawRecord",
    "FormulaError",
    "FormulaqError",
    "FormulaqWarning",
    "Huber",
    "InferenceWarning",
    "IterationRecord",
    "Minimax",
    "Prediction",
    "QuantileFit",
    "QuantileFitSet",
    "RobustCovariance",
    "SolverOptions",
    "Status",
    "StorageError",
    "StudentT",
    "Summary",
    "Tyler",
    "UnavailableError",
    "WaldTest",
    "WeightFunctions",
    "anova",
    "quantreg",
    "quantreg_arrays",
    "robust_cov",
]
