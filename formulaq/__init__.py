"""Exact quantile regression and robust covariance through R-style formulas."""

from formulaq.covariance.api import robust_cov
from formulaq.covariance.components import PrincipalComponents
from formulaq.covariance.estimators.m import Huber, Minimax, StudentT, Tyler, WeightFunctions
from formulaq.covariance.estimators.mcd import MCD
from formulaq.covariance.estimators.mm import MM
from formulaq.covariance.estimators.mrcd import MRCD
from formulaq.covariance.estimators.ogk import OGK
from formulaq.covariance.estimators.rocke import Rocke
from formulaq.covariance.options import CovarianceOptions, CovarianceRecord
from formulaq.covariance.results import RobustCovariance
from formulaq.doubts import Status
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
from formulaq.quantile.decomposition.api import decompose
from formulaq.quantile.decomposition.results import Decomposition
from formulaq.quantile.inference.t_test import TTest
from formulaq.quantile.inference.wald import WaldTest
from formulaq.quantile.models.censored import censored_quantreg
from formulaq.quantile.models.iv import iv_quantreg
from formulaq.quantile.models.lasso import Lasso
from formulaq.quantile.models.moments import moments_quantreg
from formulaq.quantile.models.path import LassoPath, lasso_path
from formulaq.quantile.models.unconditional import unconditional_quantreg
from formulaq.quantile.options import DrawRecord, IterationRecord, SolverOptions
from formulaq.quantile.results.estimates import ModelNames
from formulaq.quantile.results.fits import QuantileFit, QuantileFitSet, SandwichMatrices
from formulaq.quantile.results.marginal_effects import MarginalEffects
from formulaq.quantile.results.nested import anova
from formulaq.quantile.results.prediction import Prediction
from formulaq.report.summary import Summary
from formulaq.storage import old_paths as _old_paths
from formulaq.storage.files import load

__version__ = "0.2.0"

__all__ = [
    "MCD",
    "MM",
    "MRCD",
    "OGK",
    "ArgumentError",
    "ArgumentTypeError",
    "CollinearityWarning",
    "ConvergenceWarning",
    "CovarianceOptions",
    "CovarianceRecord",
    "DataError",
    "DataWarning",
    "Decomposition",
    "DrawRecord",
    "FormulaError",
    "FormulaqError",
    "FormulaqWarning",
    "Huber",
    "InferenceWarning",
    "IterationRecord",
    "Lasso",
    "LassoPath",
    "MarginalEffects",
    "Minimax",
    "ModelNames",
    "Prediction",
    "PrincipalComponents",
    "QuantileFit",
    "QuantileFitSet",
    "RobustCovariance",
    "Rocke",
    "SandwichMatrices",
    "SolverOptions",
    "Status",
    "StorageError",
    "StudentT",
    "Summary",
    "TTest",
    "Tyler",
    "UnavailableError",
    "WaldTest",
    "WeightFunctions",
    "anova",
    "censored_quantreg",
    "decompose",
    "iv_quantreg",
    "lasso_path",
    "load",
    "moments_quantreg",
    "quantreg",
    "quantreg_arrays",
    "robust_cov",
    "unconditional_quantreg",
]

# Pickles name this module, so that the classes are free to move.
for _name in __all__:
    globals()[_name].__module__ = __name__
_old_paths.register(globals())
