"""Simplex pivots for quantile regression.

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
    outside: Floats,
    tau: float,
    basis: Ints,
    edges: Floats,
    side: Floats,
    flat: Floats,
    tilt: Floats,
    tolerance: float,
    most: int,
    work: Floats,
    rows: Ints,
) -> tuple[int, int]:
    """Minimise sum w rho(r - Z'b) - outside'b, updating r, basis, edges and side in place.

    `side` is the sign of each residual, and 0 in the basis. At the optimum `flat` holds the
    direction, if any, in which each edge leaves the objective unchanged.
    """
    k, m = Z.shape
    change, steps, masses = work[0], work[1], work[2]
    gradient, direction = work[3], work[4]
    for i in range(m):
        change[i] = w[i] * (tau if side[i] > 0 else tau - 1.0) * abs(side[i])
    for j in range(k):
        total = outside[j]
        for i in range(m):
            total += Z[j, i] * change[i]
        gradient[j] = total
    step_per_slope = np.inf

    for count in range(most):
        # The steepest violated edge; empty slots come first, and flat edges last.
        leaving, sign, slope, length, urgency = -1, 0.0, 0.0, 1.0, 0.0
        for j in range(k):
            pull, lean, square = 0.0, 0.0, 0.0
            for c in range(k):
                pull += edges[j, c] * gradient[c]
                lean += edges[j, c] * tilt[c]
                square += edges[j, c] * edges[j, c]
            norm = np.sqrt(square)
            weight = w[basis[j]] if basis[j] >= 0 else 0.0
            up, down = (weight * (1.0 - tau) - pull) / norm, (weight * tau + pull) / norm
            best, way = (up, 1.0) if up < down else (down, -1.0)
            flat[j] = way if best < 0.5 * tolerance else 0.0
            score = -best if best < -tolerance else 0.0
            if basis[j] < 0:
                score = 1e100 * (score + tolerance)
            elif score == 0.0 and flat[j] * lean < 0:
                score = 0.5 * tolerance
            if score > urgency:
                leaving, sign, slope, length, urgency = j, way, best, norm, score
        if leaving < 0:
            return OPTIMAL, count

        for c in range(k):
            direction[c] = sign * edges[leaving, c] / length
        _combine(Z, direction, change)
        needed = max(-slope - tolerance, 0.0)
        limit = 3.0 * step_per_slope * needed if needed > 0 else np.inf
        found = _crossings(Z, r, w, side, change, needed, limit, steps, masses, rows)
        if found == 0 and needed == 0 and basis[leaving] < 0:
            sign = -sign
            for i in range(m):
                change[i] = -change[i]
            found = _crossings(Z, r, w, side, change, needed, limit, steps, masses, rows)
            if found == 0:
                return RANK_LOST, count
        if found == 0:
            return UNBOUNDED, count
        position = _weighted_select(steps, masses, rows, found, needed)
        entering, step = rows[position], steps[position]
        if needed > 0 and step > 0:
            step_per_slope = step / needed

        # The rows passed change sides, one row leaves the plane and one arrives on it.
        for i in range(m):
            r[i] -= step * change[i]
        for at in range(position + 2):
            i = rows[at] if at <= position else basis[leaving]
            if i >= 0:
                new = -side[i] if at < position else 0.0 if at == position else -sign
                shift = (tau - (new < 0)) * abs(new) - (tau - (side[i] < 0)) * abs(side[i])
                for c in range(k):
                    gradient[c] += w[i] * shift * Z[c, i]
                side[i] = new
        r[entering], basis[leaving] = 0.0, entering
        _exchange(edges, leaving, Z, entering, direction)
    return PAUSED, most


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
        reach = 1e300 if attempt == 3 else min(limit * 8.0**attempt, 1e300)
        met = 0
        for i in range(m):  # without a branch: about half of these would be mispredicted
            rows[met] = i
            met += side[i] * (r[i] - reach * change[i]) < 0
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
        if reach == 1e300:
            break
    return 0


@kernel
def _weighted_select(steps: Floats, masses: Floats, rows: Ints, count: int, needed: float) -> int:
    """Partition so that the first position at which the masses reach `needed` is in order."""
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
