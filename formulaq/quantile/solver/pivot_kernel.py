"""Simplex pivots for quantile regression: step 3 of the fast path in docs/methods.md.

A vertex interpolates k rows, the basis. Row j of `edges` is the direction that raises the fit
by one at basis row j and keeps the others on the plane. A slot of the basis that holds -1 has
no row yet, so a solve can start from any point.

The rows are the columns of Z, or else those of a sparse A, and then Z holds only their sizes.
Most edges of a sparse design are sparse too, and a pivot leaves them as they were.
"""

import numpy as np

from formulaq._jit import kernel
from formulaq._types import Floats, Ints
from formulaq.rows.sparse import Compressed

OPTIMAL, PAUSED, UNBOUNDED, RANK_LOST = range(4)


@kernel
def pivot(
    Z: Floats,
    A: Compressed | None,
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
    k, m = len(edges), len(r)
    change, steps, masses, score, direction = work[0], work[1], work[2], work[3], work[4]
    # For each edge: its products with the score, the tie break and itself. 0 marks one as stale.
    measures, measured_score = work[5:8], work[8]
    # The score is minus the gradient of everything but the rows in the basis.
    for j in range(k):
        score[j], measures[2, j], measured_score[j] = linear_term[j], 0.0, 0.0
    for i in range(m):
        change[i] = w[i] * _dual(side[i], tau)
    _add_rows(Z, A, change, score)
    step_per_slope = np.inf

    for count in range(most):
        _measure_edges(A, edges, score, tie_break, measured_score, measures)
        slot, sign, slope, length = _choose_edge(w, basis, measures, flat, tau, tolerance)
        if slot < 0:
            return OPTIMAL, count
        leaving = basis[slot]

        # Line search: each row that the plane crosses adds to the slope, until that is positive.
        for c in range(k):
            direction[c] = sign * edges[slot, c] / length
        _combine(Z, A, direction, change)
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
            _set_side(rows[at], -side[rows[at]], Z, A, w, side, score, tau)
        _set_side(entering, 0.0, Z, A, w, side, score, tau)
        if leaving >= 0:
            _set_side(leaving, -sign, Z, A, w, side, score, tau)
        r[entering], basis[slot] = 0.0, entering
        _exchange(edges, slot, Z, A, entering, direction, measures[2])
    return PAUSED, most


@kernel
def _dual(side: float, tau: float) -> float:
    return (tau if side > 0 else tau - 1.0) * abs(side)


@kernel
def _set_side(
    row: int,
    new: float,
    Z: Floats,
    A: Compressed | None,
    w: Floats,
    side: Floats,
    score: Floats,
    tau: float,
) -> None:
    shift = w[row] * (_dual(new, tau) - _dual(side[row], tau))
    _add_row(Z, A, row, shift, score)
    side[row] = new


@kernel
def _add_row(Z: Floats, A: Compressed | None, row: int, factor: float, out: Floats) -> None:
    if A is None:
        for c in range(len(Z)):
            out[c] += factor * Z[c, row]
    else:
        for at in range(A[0][row], A[0][row + 1]):
            out[A[1][at]] += factor * A[2][at]


@kernel
def _add_rows(Z: Floats, A: Compressed | None, factors: Floats, out: Floats) -> None:
    if A is None:
        for c in range(len(Z)):
            total = 0.0
            for i in range(Z.shape[1]):
                total += Z[c, i] * factors[i]
            out[c] += total
    else:
        for i in range(Z.shape[1]):
            _add_row(Z, A, i, factors[i], out)


@kernel
def _measure_edges(
    A: Compressed | None,
    edges: Floats,
    score: Floats,
    tie_break: Floats,
    before: Floats,
    measures: Floats,
) -> None:
    """`before` is the score when they were last measured."""
    k = len(edges)
    if A is not None and measures[2, :k].max() > 0:
        for c in range(k):
            if score[c] != before[c]:
                for j in range(k):
                    measures[0, j] += edges[j, c] * (score[c] - before[c])
    for j in range(k):
        before[j] = score[j]
        if A is None or measures[2, j] == 0:
            along_score, along_tie_break, square = 0.0, 0.0, 0.0
            for c in range(k):
                along_score += edges[j, c] * score[c]
                along_tie_break += edges[j, c] * tie_break[c]
                square += edges[j, c] * edges[j, c]
            measures[0, j], measures[1, j], measures[2, j] = along_score, along_tie_break, square


@kernel
def _choose_edge(
    w: Floats,
    basis: Ints,
    measures: Floats,
    flat: Floats,
    tau: float,
    tolerance: float,
) -> tuple[int, float, float, float]:
    """The slot to leave (-1 at the optimum), and its edge's direction, slope and length.

    Empty slots come first, then the steepest descent, then flat edges that lower the fit.
    """
    chosen, highest_priority = (-1, 0.0, 0.0, 1.0), 0.0
    for j in range(len(basis)):
        along_score, along_tie_break, length = (
            measures[0, j],
            measures[1, j],
            np.sqrt(measures[2, j]),
        )
        weight = w[basis[j]] if basis[j] >= 0 else 0.0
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
def _combine(Z: Floats, A: Compressed | None, direction: Floats, out: Floats) -> None:
    """out = Z'direction, four rows of Z at a time so that `out` is stored less often."""
    k, m = Z.shape
    if A is not None:
        starts, columns, values = A
        for i in range(m):
            total = 0.0
            for at in range(np.uintp(starts[i]), np.uintp(starts[i + 1])):
                total += values[at] * direction[np.uintp(columns[at])]
            out[i] = total
        return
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
    """Partition so that the first position at which the masses reach `needed` is in order."""
    low, high = count - count, count  # for a literal 0, numba would compile _partition twice
    while high - low > 1:
        split = steps[(low + high) // 2]
        middle = _partition(steps, masses, rows, low, high, split)
        if middle == low:  # it is the least, so those equal to it are the next in order
            middle = _partition(steps, masses, rows, low, high, np.nextafter(split, np.inf))
            middle = max(middle, low + 1)
            for at in range(low, middle):
                needed -= masses[at]
                if needed <= 0 or at == high - 1:
                    return at
            low = middle
            continue
        left = 0.0
        for at in range(np.uintp(low), np.uintp(middle)):
            left += masses[at]
        if left >= needed:
            high = middle
        else:
            low, needed = middle, needed - left
    return low


@kernel
def _partition(steps: Floats, masses: Floats, rows: Ints, low: int, high: int, split: float) -> int:
    """Move those below `split` to the front, without a branch to mispredict."""
    j = np.uintp(low)
    for i in range(np.uintp(low), np.uintp(high)):
        step = steps[i]
        steps[i], steps[j] = steps[j], step
        masses[i], masses[j] = masses[j], masses[i]
        rows[i], rows[j] = rows[j], rows[i]
        j += np.uintp(step < split)
    return int(np.intp(j))


@kernel
def _exchange(
    edges: Floats,
    slot: int,
    Z: Floats,
    A: Compressed | None,
    entering: int,
    row: Floats,
    squares: Floats,
) -> None:
    """The rank-one update of the edges when row `entering` takes `slot`."""
    k, own = len(edges), edges[slot]
    for c in range(k):
        row[c] = 0.0
    _add_row(Z, A, entering, 1.0, row)
    rate = _share(A, entering, row, own)
    for c in range(k):
        own[c] /= rate
    squares[slot] = 0.0
    for j in range(k):
        edge = edges[j]
        share = _share(A, entering, row, edge)
        if j != slot and share != 0:
            for c in range(k):
                edge[c] -= share * own[c]
            squares[j] = 0.0


@kernel
def _share(A: Compressed | None, number: int, row: Floats, edge: Floats) -> float:
    """How far an edge moves the fit at a row. Rounding must not fill sparse edges in."""
    total = 0.0
    if A is None:
        for c in range(len(edge)):
            total += row[c] * edge[c]
        return total
    for at in range(A[0][number], A[0][number + 1]):
        total += A[2][at] * edge[A[1][at]]
    return total if abs(total) > 1e-13 else 0.0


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


@kernel
def solve_plainly(
    X: Floats, y: Floats, noise: Floats, Z: Floats, r: Floats, w: Floats, side: Floats, basis: Ints,
    edges: Floats, flat: Floats, linear_term: Floats, tau: float, tie_break: Floats,
    tolerance: float, most: int, work: Floats, rows: Ints, planes: Floats,
) -> tuple[int, float]:  # fmt: skip
    """`simplex.settle` for a few dense columns, where nothing is tied. Gives the pivots, and the
    check loss or else NaN. `planes` get the coefficients and their drift with the jitter."""
    k, m = X.shape
    pivots, count, system = 0, 1, np.empty((k, 2 * k + 2))
    while count:
        end, count = pivot(
            Z, None, r, w, side, basis, edges, flat, linear_term, tau, tie_break, tolerance,
            most - pivots, work, rows,
        )  # fmt: skip
        pivots += count
        if end != OPTIMAL:
            return pivots, np.nan
        if count:
            for j in range(k):
                for c in range(k):
                    system[j, c], system[j, k + c] = Z[c, basis[j]], j == c
            _eliminate(system, 2 * k)
            for j in range(k):
                for c in range(k):
                    edges[j, c] = system[c, k + j]
    for j in range(k):
        for c in range(k):
            system[j, c] = X[c, basis[j]]
        system[j, k], system[j, k + 1] = y[basis[j]], noise[basis[j]]
    _eliminate(system, k + 2)
    loss, doubts, fitted = 0.0, 0, work[0]
    for j in range(k):
        planes[0, j], planes[1, j] = system[j, k], system[j, k + 1]
        doubts += flat[j] != 0
    _combine(X, None, planes[0], fitted)
    for i in range(m):
        residual = y[i] - fitted[i]
        loss += w[i] * residual * (tau - 1.0 if residual < 0 else tau)
        doubts += residual * side[i] * w[i] < 0
    return pivots, np.nan if doubts else loss


@kernel
def _eliminate(system: Floats, width: int) -> None:
    """Gauss with partial pivoting. The columns after the square ones become their solutions."""
    k = len(system)
    for j in range(k):
        largest = j
        for i in range(j + 1, k):
            largest = i if abs(system[i, j]) > abs(system[largest, j]) else largest
        for c in range(j, width):
            system[j, c], system[largest, c] = system[largest, c], system[j, c]
        for i in range(j + 1, k):
            factor = system[i, j] / system[j, j]
            for c in range(j + 1, width):
                system[i, c] -= factor * system[j, c]
    for j in range(k - 1, -1, -1):
        for c in range(k, width):
            system[j, c] /= system[j, j]
        for i in range(j):
            for c in range(k, width):
                system[i, c] -= system[i, j] * system[j, c]


@kernel
def median_and_spread(y: Floats) -> tuple[float, float]:
    """The spread is twice the lower quartile of the deviations that are not zero, so that
    outliers do not set the scale of a mostly tied response. It is 0 if there are none."""
    n = len(y)
    count = n - n  # not a literal, as in _weighted_select
    values, masses, rows = np.empty(n), np.empty(n), np.empty(n, dtype=np.intp)
    for i in range(n):
        values[i], masses[i], rows[i] = y[i], 1.0, i
    median = values[_weighted_select(values, masses, rows, n, n // 2 + 0.5)]
    for i in range(n):
        values[count] = abs(y[i] - median)
        count += values[count] > 1e-14 * abs(median)
    if count == 0:
        return median, 0.0
    return median, 2 * values[_weighted_select(values, masses, rows, count, count // 4 + 0.5)]
