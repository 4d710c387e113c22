"""The families of weight functions, and the equations that each gives in m dimensions."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from formulaq import _checks
from formulaq._distributions import NORMAL, chi2_above, chi2_cdf
from formulaq._types import Floats
from formulaq.covariance.normal import distance_rule, rising_root
from formulaq.errors import ArgumentError, ArgumentTypeError, FormulaqError

Function = Callable[[Floats], Floats]
# Weights that grow without bound at the centre are held at their value for this distance.
NEAREST = 1e-8


@dataclass(frozen=True)
class Equations:
    """sum w(r) z = 0, sum u(r) zz' proportional to I, and a rule for the size of z:

    "n", "weights"  the constant of proportion is n, or sum u(r)
    "median"        the median distance is that of the normal distribution
    "S"             the bisquare loss with radius `radius` averages one half
    "held"          the determinant stays as it started
    """

    name: str
    u: Function
    w: Function
    du: Function | None
    dw: Function | None
    size: str
    radius: float = math.inf


class Family:
    def equations(self, m: int, divisor: str) -> Equations:
        raise NotImplementedError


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
class Huber(Family):
    """u = min(1, cu / r²) and w = min(1, cw / r). By default cu is the 0.9 quantile of
    chi-square(m), and cw its root."""

    cu: float | None = None
    cw: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                _checks.number(name, value)

    def equations(self, m: int, divisor: str) -> Equations:
        cu = self.cu or float(chi2_above(0.1, m))
        cw = self.cw or math.sqrt(cu)
        if cu <= m and divisor == "n":
            raise ArgumentError(
                f"Huber's cu={cu:g} must exceed the {m} columns. u(r) r² never exceeds cu, and it "
                "must average the number of columns. Raise cu, or use divisor='weights'."
            )
        (u, du), (w, dw) = _clipped_square(0.0, cu), _capped_inverse(cw)
        return Equations(f"Huber (cu={cu:.4g}, cw={cw:.4g})", u, w, du, dw, divisor)


@dataclass(frozen=True)
class Minimax(Family):
    """Huber's minimax weights for a share `eps` of gross errors."""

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

    def equations(self, m: int, divisor: str) -> Equations:
        low, high, c = self.constants(m)
        (u, du), (w, dw) = _clipped_square(low, high), _capped_inverse(c)
        return Equations(f"minimax (eps={self.eps:g})", u, w, du, dw, divisor)


@dataclass(frozen=True)
class StudentT(Family):
    """Maximum likelihood for a multivariate t: u = w = (df + m) / (df + r²)."""

    df: float = 5.0

    def __post_init__(self) -> None:
        _checks.number("df", self.df)

    def equations(self, m: int, divisor: str) -> Equations:
        df = self.df

        def u(r: Floats) -> Floats:
            return (df + m) / (df + r * r)

        def du(r: Floats) -> Floats:
            return -2 * r / (df + r * r) * u(r)

        return Equations(f"Student t (df={df:g})", u, u, du, du, divisor)


@dataclass(frozen=True)
class Tyler(Family):
    """u = m / r² and w = 1 / r: only the direction of each row counts."""

    def equations(self, m: int, divisor: str) -> Equations:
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

        return Equations("Tyler", u, w, du, dw, "median" if divisor == "n" else divisor)


@dataclass(frozen=True)
class WeightFunctions(Family):
    """Your own weights: vectorised functions of the distance r, with both derivatives or none."""

    u: Function
    w: Function
    du: Function | None = None
    dw: Function | None = None

    def __post_init__(self) -> None:
        for name, function in vars(self).items():
            if not (callable(function) or (function is None and name.startswith("d"))):
                raise ArgumentTypeError(f"{name} must be a function of the distance: {function!r}.")
        if (self.du is None) != (self.dw is None):
            raise ArgumentError("Give both derivatives, du and dw, or neither.")

    def equations(self, m: int, divisor: str) -> Equations:
        u, w, du, dw = (f and _guarded(name, f) for name, f in vars(self).items())
        return Equations("user-supplied weights", u, w, du, dw, divisor)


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


def bisquare_loss(r: Floats, radius: float) -> Floats:
    inside = 1 - np.minimum(r / radius, 1) ** 2
    return 1 - inside * inside * inside


def _bisquare(name: str, radius: float, size: str) -> Equations:
    def u(r: Floats) -> Floats:
        return (1 - np.minimum(r / radius, 1) ** 2) ** 2

    def du(r: Floats) -> Floats:
        return -4 * r / radius**2 * (1 - np.minimum(r / radius, 1) ** 2)

    return Equations(name, u, u, du, du, size, radius)


@dataclass(frozen=True)
class MM(Family):
    """A 50%-breakdown S-estimate, then a bisquare M-step whose location and shape have at least
    this efficiency at the normal."""

    efficiency: float = 0.95

    def __post_init__(self) -> None:
        _checks.number("efficiency", self.efficiency, 0, 1)

    def s_equations(self, m: int) -> Equations:
        r, masses = distance_rule(m)
        radius = rising_root(lambda c: 0.5 - float(masses @ bisquare_loss(r, c)), 2 * math.sqrt(m))
        return _bisquare("S", radius or math.nan, "S")

    def equations(self, m: int, divisor: str) -> Equations:
        if divisor != "n":
            raise ArgumentError(
                "divisor does not apply to method='mm', whose S-scale sets the size."
            )
        r, masses = distance_rule(m)

        def surplus(radius: float) -> float:
            # By Stein's identity the mean slopes are moments of u, with no derivative.
            u = _bisquare("", radius, "held").u(r)
            location = (masses @ (u * r**2)) ** 2 / (m * masses @ (u * r) ** 2)
            shape = (masses @ (u * r**4)) ** 2 / (m * (m + 2) * masses @ (u * r**2) ** 2)
            return float(min(location, shape if m > 1 else 1.0) - self.efficiency)

        radius = self.s_equations(m).radius
        if surplus(radius) < 0:
            radius = rising_root(surplus, radius) or radius
        return _bisquare(f"MM (efficiency {self.efficiency:g})", radius, "held")


NAMED: dict[str, type[Family]] = {
    "huber": Huber,
    "minimax": Minimax,
    "t": StudentT,
    "tyler": Tyler,
    "mm": MM,
}


def normal_correction(equations: Equations, m: int) -> float:
    """The tau² that makes the estimate consistent at the normal distribution."""
    if equations.size not in ("n", "weights"):
        return 1.0
    r, masses = distance_rule(m)

    def excess(tau: float) -> float:
        u = equations.u(tau * r)
        return float(masses @ (u * (tau * r) ** 2 - m * (u if equations.size == "weights" else 1)))

    tau = rising_root(excess, 1.0)
    if tau is None:
        raise ArgumentError(
            "No scale solves the equations for normal data under these weights: u(r) r² must be "
            f"able to average {m}, the number of columns. Make u less strict, or use "
            "divisor='weights'."
        )
    return tau**2
