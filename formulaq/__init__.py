from formulaq.errors import *
from formulaq.quantile.api import quantreg, quantreg_arrays
from formulaq.quantile.nested import anova
from formulaq.quantile.options import SolverOptions
from formulaq.quantile.results import QuantileFit, QuantileFitSet
from formulaq.quantile.status import Status
__version__ = "0.1.0"
