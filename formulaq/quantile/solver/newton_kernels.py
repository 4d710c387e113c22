"""The loops over the rows in a step of the interior point method, whose equations they follow.

`state` holds a, s, u, v and r in its rows, and `step` holds da, du and dv.
"""

from formulaq._jit import kernel
from formulaq._types import Floats


@kernel
def weigh(state: Floats, w: Floats, tau: float, W: Floats, rhs: Floats) -> tuple[float, float]:
    """W, and the predictor's W g + a. Returns the duality gap and the check loss."""
    a, s, u, v, r = state[0], state[1], state[2], state[3], state[4]
    gap, loss = 0.0, 0.0
    for i in range(len(W)):
        W[i] = a[i] * s[i] / (u[i] * a[i] + v[i] * s[i])
        rhs[i] = W[i] * r[i] + a[i]
    for i in range(len(W)):
        gap += s[i] * u[i] + a[i] * v[i]
        loss += w[i] * r[i] * (tau - 1.0 if r[i] < 0 else tau)
    return gap, loss


@kernel
def predict(
    state: Floats, W: Floats, moved: Floats, step: Floats, rates: Floats
) -> tuple[float, float, float]:
    """(2) and (3) with p = q = 0, where `moved` is X db. `rates` get the share of the way to
    a boundary that a whole step goes, in (a, s) and in (u, v).

    After steps of length t in (a, s) and t' in (u, v), the gap has changed by the three numbers
    returned, times t, t' and t t'.
    """
    a, s, u, v, r = state[0], state[1], state[2], state[3], state[4]
    da, du, dv, primal, dual = step[0], step[1], step[2], rates[0], rates[1]
    for i in range(len(W)):
        da[i] = W[i] * (r[i] - moved[i])
    for i in range(len(W)):
        over_s, over_a = da[i] / s[i], -da[i] / a[i]
        du[i], dv[i] = u[i] * (over_s - 1.0), v[i] * (over_a - 1.0)
        primal[i] = over_s if over_s > over_a else over_a
        dual[i] = 1.0 - (over_a if over_s > over_a else over_s)
    by_primal, by_dual, by_both = 0.0, 0.0, 0.0
    for i in range(len(W)):
        by_primal += da[i] * (v[i] - u[i])
        by_dual += s[i] * du[i] + a[i] * dv[i]
        by_both += da[i] * (dv[i] - du[i])
    return by_primal, by_dual, by_both


@kernel
def aim(state: Floats, W: Floats, mu: float, step: Floats, rhs: Floats) -> None:
    """Replace the predictor's du and dv by p/s and q/a, and find the corrector's W g + a."""
    a, s, r, da, du, dv = state[0], state[1], state[4], step[0], step[1], step[2]
    for i in range(len(W)):
        du[i], dv[i] = (mu + da[i] * du[i]) / s[i], (mu - da[i] * dv[i]) / a[i]
    for i in range(len(W)):
        rhs[i] = W[i] * (r[i] - du[i] + dv[i]) + a[i]


@kernel
def correct(state: Floats, W: Floats, moved: Floats, step: Floats, rates: Floats) -> None:
    """(2) and (3) for the corrector, after `aim`. `rates` are as in `predict`."""
    a, s, u, v, r = state[0], state[1], state[2], state[3], state[4]
    da, du, dv, primal, dual = step[0], step[1], step[2], rates[0], rates[1]
    for i in range(len(W)):
        da[i] = W[i] * (r[i] - du[i] + dv[i] - moved[i])
    for i in range(len(W)):
        over_s, over_a = da[i] / s[i], -da[i] / a[i]
        du[i] += u[i] * (over_s - 1.0)
        dv[i] += v[i] * (over_a - 1.0)
        primal[i] = over_s if over_s > over_a else over_a
    for i in range(len(W)):
        over_u, over_v = -du[i] / u[i], -dv[i] / v[i]
        dual[i] = over_u if over_u > over_v else over_v


@kernel
def advance(state: Floats, step: Floats, moved: Floats, primal: float, dual: float) -> None:
    for row, change, length in ((0, step[0], primal), (1, step[0], -primal), (4, moved, -dual)):
        _add(state[row], change, length)
    _add(state[2], step[1], dual)
    _add(state[3], step[2], dual)


@kernel
def _add(values: Floats, change: Floats, length: float) -> None:
    for i in range(len(values)):
        values[i] += length * change[i]
