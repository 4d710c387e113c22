"""Simplex pivots for quantile regression: step 3 of the fast path in docs/methods.md.

A vertex interpolates k rows, the basis. Row j of `edges` is the direction that raises the fit
by one at basis row j and keeps the others on the plane. A slot of the basis that holds -1 has
no row yet, so a solve can start from any point.
"""

import numpy as np

from formulaq._jit import kernel
from formulaq._types import Floats, Ints

OPTIMAL, PAUSED, UNBOUNDED, RANK_LOST = range(4)


@kernel
def pivot(
    Z: Floats,
    r: Floats,
    w: Floats,
    side: Floats,
    basis: Ints,
    edges: Floats,
    flat: Floats,
    linear_term: Floats,
    tau: float,
    tie_break: Floats,
    tolerance: float,
    most: int,
    work: Floats,
    rows: Ints,
) -> tuple[int, int]:
    """Minimise sum w rho(r - Z'b) - linear_term'b, updating r, side, basis and edges in place.

    `side` is the sign of each residual, and 0 in the basis. At the optimum `flat` holds the
    direction, if any, in which each edge leaves the objective unchanged.
    """
    k, m = Z.shape
    change, steps, masses, score, direction = work[0], work[1], work[2], work[3], work[4]
    # The score is minus the gradient of everything but the rows in the basis.
    for i in range(m):
        change[i] = w[i] * _dual(side[i], tau)
    for j in range(k):
        total = linear_term[j]
        for i in range(m):
            total += Z[j, i] * change[i]
        score[j] = total
    step_per_slope = np.inf

    for count in range(most):
        slot, sign, slope, length = _choose_edge(
            w, basis, edges, flat, score, tau, tie_break, tolerance
        )
        if slot < 0:
            return OPTIMAL, count
        leaving = basis[slot]

        # Line search: each row that the plane crosses adds to the slope, until that is positive.
        for c in range(k):
            direction[c] = sign * edges[slot, c] / length
        _combine(Z, direction, change)
        needed = max(-slope - tolerance, 0.0)
        limit = 3.0 * step_per_slope * needed if needed > 0 else np.inf  # a guess from last time
        found = _crossings(Z, r, w, side, change, needed, limit, steps, masses, rows)
        if found == 0 and needed == 0 and leaving < 0:  # an empty slot may be filled either way
            sign = -sign
            for i in range(m):
                change[i] = -change[i]
            found = _crossings(Z, r, w, side, change, needed, limit, steps, masses, rows)
            if found == 0:
                return RANK_LOST, count
        if found == 0:
            return UNBOUNDED, count
        n_crossed = _weighted_select(steps, masses, rows, found, needed)
        entering, step = rows[n_crossed], steps[n_crossed]
        if needed > 0 and step > 0:
            step_per_slope = step / needed

        # Move: the rows crossed change sides, one row arrives on the plane and one leaves it.
        for i in range(m):
            r[i] -= step * change[i]
        for at in range(n_crossed):
            _set_side(rows[at], -side[rows[at]], Z, w, side, score, tau)
        _set_side(entering, 0.0, Z, w, side, score, tau)
        if leaving >= 0:
            _set_side(leaving, -sign, Z, w, side, score, tau)
        r[entering], basis[slot] = 0.0, entering
        _exchange(edges, slot, Z, entering, direction)
    return PAUSED, most


@kernel
def _dual(side: float, tau: float) -> float:
    return (tau if side > 0 else tau - 1.0) * abs(side)


@kernel
def _set_side(
    row: int, new: float, Z: Floats, w: Floats, side: Floats, score: Floats, tau: float
) -> None:
    shift = w[row] * (_dual(new, tau) - _dual(side[row], tau))
    for c in range(len(Z)):
        score[c] += shift * Z[c, row]
    side[row] = new


@kernel
def _choose_edge(
    w: Floats,
    basis: Ints,
    edges: Floats,
    flat: Floats,
    score: Floats,
    tau: float,
    tie_break: Floats,
    tolerance: float,
) -> tuple[int, float, float, float]:
    """The slot to leave (-1 at the optimum), and its edge's direction, slope and length.

    Empty slots come first, then the steepest descent, then flat edges that lower the fit.
    """
    chosen, highest_priority = (-1, 0.0, 0.0, 1.0), 0.0
    for j in range(len(edges)):
        along_score, along_tie_break, square = 0.0, 0.0, 0.0
        for c in range(len(edges)):
            along_score += edges[j, c] * score[c]
            along_tie_break += edges[j, c] * tie_break[c]
            square += edges[j, c] * edges[j, c]
        length, weight = np.sqrt(square), w[basis[j]] if basis[j] >= 0 else 0.0
        slope_up = (weight * (1.0 - tau) - along_score) / length
        slope_down = (weight * tau + along_score) / length
        slope, sign = (slope_up, 1.0) if slope_up < slope_down else (slope_down, -1.0)
        flat[j] = sign if slope < 0.5 * tolerance else 0.0
        priority = -slope if slope < -tolerance else 0.0
        if basis[j] < 0:
            priority = 1e100 * (priority + tolerance)
        elif priority == 0.0 and flat[j] * along_tie_break < 0:
            priority = 0.5 * tolerance
        if priority > highest_priority:
            chosen, highest_priority = (j, sign, slope, length), priority
    return chosen


@kernel
def _combine(Z: Floats, direction: Floats, out: Floats) -> None:
    """out = Z'direction, four rows of Z at a time so that `out` is stored less often."""
    k, m = Z.shape
    for i in range(m):
        out[i] = 0.0
    for j in range(0, k - 3, 4):
        a, b, c, d = direction[j], direction[j + 1], direction[j + 2], direction[j + 3]
        for i in range(m):
            out[i] += a * Z[j, i] + b * Z[j + 1, i] + c * Z[j + 2, i] + d * Z[j + 3, i]
    for j in range(k - k % 4, k):
        a = direction[j]
        for i in range(m):
            out[i] += a * Z[j, i]


@kernel
def _crossings(
    Z: Floats,
    r: Floats,
    w: Floats,
    side: Floats,
    change: Floats,
    needed: float,
    limit: float,
    steps: Floats,
    masses: Floats,
    rows: Ints,
) -> int:
    """List the rows that the plane meets within `limit`, which grows until they add `needed`
    to the slope. Returns their number, or 0 if all rows together add too little."""
    k, m = Z.shape
    for attempt in range(4):
        distance = 1e300 if attempt == 3 else min(limit * 8.0**attempt, 1e300)
        met = 0
        for i in range(m):  # without a branch: about half of these would be mispredicted
            rows[met] = i
            met += side[i] * (r[i] - distance * change[i]) < 0
        found, total = 0, 0.0
        for at in range(met):
            i = rows[at]
            rate = side[i] * change[i]
            if rate < 1e-9:  # perhaps only rounding, in a row that the basis already spans
                size = 0.0
                for c in range(k):
                    size += abs(Z[c, i])
                rate = rate if rate > 1e-12 * size else 0.0
            if rate > 0 and w[i] > 0:
                rows[found], steps[found] = i, max(r[i] / change[i], 0.0)
                masses[found] = w[i] * rate
                total += masses[found]
                found += 1
        if found > 0 and total >= needed:
            return found
        if distance == 1e300:
            break
    return 0


@kernel
def _weighted_select(steps: Floats, masses: Floats, rows: Ints, count: int, needed: float) -> int:
    """Partition so that the first position at which the masses distance `needed` is in order."""
    low, high = 0, count - 1
    while low < high:
        split = steps[(low + high) // 2]
        i, j = low - 1, high + 1
        while True:
            i += 1
            while steps[i] < split:
                i += 1
            j -= 1
            while steps[j] > split:
                j -= 1
            if i >= j:
                break
            steps[i], steps[j] = steps[j], steps[i]
            masses[i], masses[j] = masses[j], masses[i]
            rows[i], rows[j] = rows[j], rows[i]
        left = 0.0
        for at in range(low, j + 1):
            left += masses[at]
        if left >= needed:
            high = j
        else:
            low, needed = j + 1, needed - left
    return low


@kernel
def _exchange(edges: Floats, slot: int, Z: Floats, entering: int, row: Floats) -> None:
    """The rank-one update of the edges when row `entering` takes `slot`."""
    k = len(edges)
    rate = 0.0
    for c in range(k):
        row[c] = Z[c, entering]
        rate += row[c] * edges[slot, c]
    own = edges[slot]
    for c in range(k):
        own[c] /= rate
    for j in range(k):
        if j != slot:
            edge, share = edges[j], 0.0
            for c in range(k):
                share += row[c] * edge[c]
            for c in range(k):
                edge[c] -= share * own[c]


@kernel
def group_quantiles(r: Floats, w: Floats, starts: Ints, ends: Ints, tau: float, out: Ints) -> None:
    """For each run of rows, the row at the lowest weighted tau-quantile of r."""
    values, masses, rows = np.empty(len(r)), np.empty(len(r)), np.empty(len(r), dtype=np.intp)
    for group in range(len(out)):
        count, total = ends[group] - starts[group], 0.0
        for at in range(count):
            i = starts[group] + at
            values[at], masses[at], rows[at] = r[i], w[i], i
            total += w[i]
        out[group] = rows[_weighted_select(values, masses, rows, count, total * tau * (1 - 1e-12))]
