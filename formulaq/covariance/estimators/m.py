"""M-estimators: families of weight functions, and the equations that each gives."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from formulaq import _checks
from formulaq._distributions import NORMAL, chi2_above, chi2_cdf
from formulaq._types import Floats
from formulaq.covariance import starts
from formulaq.covariance.ellipsoid import Ellipsoid
from formulaq.covariance.equations import NEAREST, Equations, Function
from formulaq.covariance.estimators.base import Estimate, Estimator
from formulaq.covariance.inference import standard_errors
from formulaq.covariance.iteration import Collapsed
from formulaq.covariance.normal import distance_rule, rising_root
from formulaq.covariance.options import CovarianceOptions, review_unused
from formulaq.covariance.screening import Observations
from formulaq.doubts import doubt
from formulaq.errors import ArgumentError, ArgumentTypeError, FormulaqError
from formulaq.rows import Rows, quantiles


class MEstimator(Estimator):
    on_dask, bears_clusters, takes_divisor = True, False, True
    options_used: ClassVar[tuple[str, ...]] = tuple(vars(CovarianceOptions()))
    breakdown: ClassVar[str] = (
        "This method bears at most about {:.0%} of outliers, 1/(m + 1), if they cluster; more can "
        "hide one another. method='mm' bears up to 50%."
    )

    def equations(self, m: int, divisor: str) -> tuple[str, Equations]:
        """In m dimensions, after the method in words."""
        raise NotImplementedError

    def estimate(
        self, data: Observations, divisor: str, normal: bool, options: CovarianceOptions
    ) -> Estimate:
        m = len(data.names)
        method, equations = self.equations(m, divisor)
        if equations.du is None:
            review_unused(options, ["bl", "bd"], "without the derivatives du and dw")
        by_median = equations.size == "median"
        correction = _normal_correction(equations, m) if normal and not by_median else 1.0
        start = starts.choose_start(data, options, starts.diagonal_start)
        root = starts.solve(data, equations, start, options)
        if by_median:
            root = replace(root, ellipsoid=_sized_by_median(data.rows, root.ellipsoid))
        doubt(self.breakdown.format(1 / (m + 1)), None)
        errors = partial(standard_errors, final=root, first=None)
        found = (root.n_iter, root.converged, root.weights, errors)
        return Estimate(root.ellipsoid, method, correction, normal or by_median, *found)


def _sized_by_median(rows: Rows, ellipsoid: Ellipsoid) -> Ellipsoid:
    distances = quantiles(rows, lambda block: ellipsoid.distances(block.X), [0.5], counted=True)
    (median,) = rows.run(distances)
    if median < 10 * NEAREST:
        raise Collapsed
    return replace(
        ellipsoid, A=ellipsoid.A * (math.sqrt(chi2_above(0.5, len(ellipsoid.A))) / median)
    )


def _capped_inverse(limit: float) -> tuple[Function, Function]:
    """min(1, limit / r) and its derivative."""
    return (
        lambda r: limit / np.maximum(r, limit),
        lambda r: (r > limit) * -limit / np.maximum(r, limit) ** 2,
    )


def _clipped_square(low: float, high: float) -> tuple[Function, Function]:
    """clip(r², low, high) / r² and its derivative."""

    def u(r: Floats) -> Floats:
        square = np.maximum(r, NEAREST) ** 2
        return np.clip(square, low, high) / square

    def du(r: Floats) -> Floats:
        clipped = ((r * r < low) | (r * r > high)) & (r > NEAREST)
        return clipped * -2 * u(r) / np.maximum(r, NEAREST)

    return u, du


@dataclass(frozen=True)
class Huber(MEstimator):
    """Huber's weights: u = min(1, cu / r²) and w = min(1, cw / r).

    Parameters
    ----------
    cu : float, optional
        By default, the 0.9 quantile of chi-square on the number of columns.
    cw : float, optional
        By default, the root of `cu`.

    Examples
    --------
    >>> import formulaq as fq
    >>> from statsmodels.datasets import engel
    >>> data = engel.load_pandas().data
    >>> fq.robust_cov(data, method=fq.Huber(cu=5)).converged
    True
    """

    name = "huber"
    cu: float | None = None
    cw: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                _checks.number(name, value)

    def equations(self, m: int, divisor: str) -> tuple[str, Equations]:
        cu = self.cu or float(chi2_above(0.1, m))
        cw = self.cw or math.sqrt(cu)
        if cu <= m and divisor == "n":
            raise ArgumentError(
                f"Huber's cu={cu:g} must exceed the {m} columns. u(r) r² never exceeds cu, and it "
                "must average the number of columns. Raise cu, or use divisor='weights'."
            )
        (u, du), (w, dw) = _clipped_square(0.0, cu), _capped_inverse(cw)
        return f"Huber (cu={cu:.4g}, cw={cw:.4g})", Equations(u, w, du, dw, divisor)


@dataclass(frozen=True)
class Minimax(MEstimator):
    """Huber's minimax weights.

    Parameters
    ----------
    eps : float
        The share of gross errors that they are best against.

    Examples
    --------
    >>> import formulaq as fq
    >>> from statsmodels.datasets import engel
    >>> data = engel.load_pandas().data
    >>> fq.robust_cov(data, method=fq.Minimax(0.2)).converged
    True
    """

    name = "minimax"
    eps: float = 0.1

    def __post_init__(self) -> None:
        _checks.number("eps", self.eps, 0, 1)

    def constants(self, m: int) -> tuple[float, float, float]:
        """a², b² and c."""

        def tail(square: float) -> float:
            if square == 0:
                return 0.0
            log = (1 - m / 2) * math.log(2) - math.lgamma(m / 2) + m / 2 * math.log(square)
            return math.exp(log - square / 2) / abs(square - m)

        def shortfall(kappa: float) -> float:
            low, high = max(m - kappa, 0.0), m + kappa
            mass = tail(low) + chi2_cdf(high, m) - chi2_cdf(low, m) + tail(high)
            return float(1 / (1 - self.eps) - mass)

        def location_shortfall(c: float) -> float:
            return self.eps / (1 - self.eps) - 2 * NORMAL.pdf(c) / c + 2 * NORMAL.cdf(-c)

        kappa, c = rising_root(shortfall, 1.0), rising_root(location_shortfall, 1.0)
        if kappa is None or c is None:
            raise ArgumentError(f"eps={self.eps:g} is too near 0 or 1 to give minimax weights.")
        return max(m - kappa, 0.0), m + kappa, c

    def equations(self, m: int, divisor: str) -> tuple[str, Equations]:
        low, high, c = self.constants(m)
        (u, du), (w, dw) = _clipped_square(low, high), _capped_inverse(c)
        return f"minimax (eps={self.eps:g})", Equations(u, w, du, dw, divisor)


@dataclass(frozen=True)
class StudentT(MEstimator):
    """Maximum likelihood for a multivariate t: u = w = (df + m) / (df + r²), in m columns.

    Parameters
    ----------
    df : float
        The degrees of freedom.

    Examples
    --------
    >>> import formulaq as fq
    >>> from statsmodels.datasets import engel
    >>> data = engel.load_pandas().data
    >>> fq.robust_cov(data, method=fq.StudentT(3)).converged
    True
    """

    name = "t"
    df: float = 5.0

    def __post_init__(self) -> None:
        _checks.number("df", self.df)

    def equations(self, m: int, divisor: str) -> tuple[str, Equations]:
        df = self.df

        def u(r: Floats) -> Floats:
            return (df + m) / (df + r * r)

        def du(r: Floats) -> Floats:
            return -2 * r / (df + r * r) * u(r)

        return f"Student t (df={df:g})", Equations(u, u, du, du, divisor)


@dataclass(frozen=True)
class Tyler(MEstimator):
    """Tyler's weights, u = m / r² and w = 1 / r: only the direction of each row counts.

    Examples
    --------
    >>> import formulaq as fq
    >>> from statsmodels.datasets import engel
    >>> data = engel.load_pandas().data
    >>> fq.robust_cov(data, method=fq.Tyler()).converged
    True
    """

    name = "tyler"

    def equations(self, m: int, divisor: str) -> tuple[str, Equations]:
        least = 2 if divisor == "n" else 3
        if m < least:
            raise ArgumentError(
                f"Tyler's weights with divisor={divisor!r} need at least {least} columns, not {m}."
            )

        def w(r: Floats) -> Floats:
            return 1 / np.maximum(r, NEAREST)

        def u(r: Floats) -> Floats:
            return m / np.maximum(r * r, NEAREST**2)

        def dw(r: Floats) -> Floats:
            return np.divide(-1.0, r * r, np.zeros(len(r)), where=r > NEAREST)

        def du(r: Floats) -> Floats:
            return np.divide(-2.0 * m, r * r * r, np.zeros(len(r)), where=r > NEAREST)

        return "Tyler", Equations(u, w, du, dw, "median" if divisor == "n" else divisor)


@dataclass(frozen=True)
class WeightFunctions(MEstimator):
    """Your own weights, as vectorised functions of the distance r.

    Parameters
    ----------
    u, w : callable
        The weights of a row in the scatter and in the location.
    du, dw : callable, optional
        Their derivatives: both, or neither.

    Examples
    --------
    >>> import formulaq as fq
    >>> from statsmodels.datasets import engel
    >>> data = engel.load_pandas().data
    >>> u = lambda r: 7 / (5 + r**2)
    >>> fq.robust_cov(data, method=fq.WeightFunctions(u, u)).converged
    True
    """

    u: Function
    w: Function
    du: Function | None = None
    dw: Function | None = None
    breakdown = (
        "Weights with a rising u(r) r² bear at most about {:.0%} of clustered outliers, 1/(m + 1); "
        "under others the estimate depends on the start. method='mm' bears up to 50%."
    )

    def __post_init__(self) -> None:
        for name, function in vars(self).items():
            if not (callable(function) or (function is None and name.startswith("d"))):
                raise ArgumentTypeError(f"{name} must be a function of the distance: {function!r}.")
        if (self.du is None) != (self.dw is None):
            raise ArgumentError("Give both derivatives, du and dw, or neither.")

    def equations(self, m: int, divisor: str) -> tuple[str, Equations]:
        u, w, du, dw = (f and _guarded(name, f) for name, f in vars(self).items())
        return "user-supplied weights", Equations(u, w, du, dw, divisor)


def _guarded(name: str, function: Function) -> Function:
    def checked(r: Floats) -> Floats:
        try:
            with np.errstate(all="ignore"):
                answer: Any = function(np.maximum(r, NEAREST))
            values = np.broadcast_to(np.asarray(answer, dtype=float), r.shape)
        except FormulaqError:
            raise
        except Exception as error:
            raise ArgumentError(
                f"The function {name} must take an array of distances and return a number for "
                f"each (use np.where or np.minimum, not if). It failed with: {error}"
            ) from error
        wrong = ~np.isfinite(values) | ((values < 0) & (name in ("u", "w")))
        if wrong.any():
            rule = "finite and not negative" if name in ("u", "w") else "finite"
            raise ArgumentError(
                f"The function {name} must be {rule}, and {name}({r[wrong][0]:.6g}) is "
                f"{values[wrong][0]:.6g}."
            )
        return values

    return checked


def _normal_correction(equations: Equations, m: int) -> float:
    """The factor that makes the estimate consistent at the normal distribution."""
    r, masses = distance_rule(m)

    def excess(scale: float) -> float:
        u = equations.u(scale * r)
        return float(
            masses @ (u * (scale * r) ** 2 - m * (u if equations.size == "weights" else 1))
        )

    scale = rising_root(excess, 1.0)
    if scale is None:
        raise ArgumentError(
            "No scale solves the equations for normal data under these weights: u(r) r² must be "
            f"able to average {m}, the number of columns. Make u less strict, or use "
            "divisor='weights'."
        )
    return scale**2
