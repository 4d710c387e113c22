"""The interface of a covariance estimator, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from formulaq._types import Bools, Floats
from formulaq.covariance import small_samples
from formulaq.covariance.cutoffs import Yardstick
from formulaq.covariance.ellipsoid import Ellipsoid
from formulaq.covariance.inference import StandardErrors
from formulaq.covariance.options import CovarianceOptions
from formulaq.covariance.screening import Observations
from formulaq.rows import Rows

NAMED: dict[str, type["Estimator"]] = {}


class Support(NamedTuple):
    """The subset of least determinant."""

    rows: Bools  # among those that have a weight
    log_det: float
    relations: list[str]  # that hold in all of them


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
    # standard errors, from the rows and their total weight,
    errors: Callable[[Rows, float], StandardErrors] | None = None
    # a subset,
    support: Support | None = None
    # and, where even many rows leave the distances unlike chi-square, their own yardstick.
    yardstick: Yardstick | None = None


class Estimator:
    """A subclass with a `name` is offered as `method=name`. It declares its own doubts."""

    name: ClassVar[str]
    on_dask: ClassVar[bool] = False
    needs_full_rank: ClassVar[bool] = True  # of the data; if so, collinear columns are refused
    bears_clusters: ClassVar[bool] = True  # if not, the summary asks a method that does
    calibrates: ClassVar[bool] = False  # its cutoffs, unless told not to
    takes_divisor: ClassVar[bool] = False
    options_used: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            NAMED[cls.name] = cls

    def rows_needed(self, m: int) -> int:
        # m + 1 rows all lie at one distance.
        return m + 1 + (m > 1) if self.needs_full_rank else 2

    def is_tabulated(self, m: int) -> bool:
        """Whether `small_samples` has the null law of its distances."""
        is_default = self.calibrates and self == type(self)()
        return is_default and m <= small_samples.most_columns(self.name)

    def estimate(
        self, data: Observations, divisor: str, normal: bool, options: CovarianceOptions
    ) -> Estimate:
        """With `normal`, the estimate is to be consistent at the normal distribution."""
        raise NotImplementedError
