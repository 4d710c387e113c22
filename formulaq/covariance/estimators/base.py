"""The interface of a covariance estimator, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from formulaq._types import Floats
from formulaq.covariance.ellipsoid import Ellipsoid
from formulaq.covariance.inference import StandardErrors
from formulaq.covariance.options import CovarianceOptions
from formulaq.covariance.screening import Observations
from formulaq.rows import Rows

NAMED: dict[str, type["Estimator"]] = {}


@dataclass(frozen=True)
class Estimate:
    ellipsoid: Ellipsoid
    method: str  # in words, for the summary
    correction: float = 1.0  # the covariance is this times the ellipsoid's scatter
    consistent: bool = True  # at the normal
    n_iter: int = 0
    converged: bool = True
    # What an estimator may lack: each row's weight, from the columns x rows of the fit,
    weights: Callable[[Floats], Floats] | None = None
    # and standard errors, from the rows and their total weight.
    errors: Callable[[Rows, float], StandardErrors] | None = None


class Estimator:
    """A subclass with a `name` is offered as `method=name`. It declares its own doubts."""

    name: ClassVar[str]
    on_dask: ClassVar[bool] = False
    needs_full_rank: ClassVar[bool] = True  # of the data; if so, collinear columns are refused

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            NAMED[cls.name] = cls

    def rows_needed(self, m: int) -> int:
        # m + 1 rows all lie at one distance.
        return m + 1 + (m > 1) if self.needs_full_rank else 2

    def estimate(
        self, data: Observations, divisor: str, normal: bool, options: CovarianceOptions
    ) -> Estimate:
        """With `normal`, the estimate is to be consistent at the normal distribution."""
        raise NotImplementedError
