"""An order statistic of the gaps between all pairs of values, without forming the pairs."""

from formulaq._jit import kernel
from formulaq._types import Floats


@kernel
def pairwise_gap(ordered: Floats, count: int, out: Floats) -> None:
    """For each sorted row: the gap whose rank is the number of pairs among `count` values."""
    n, rank = ordered.shape[1], count * (count - 1) // 2
    for row in range(len(ordered)):
        x = ordered[row]
        low, high = 0.0, x[n - 1] - x[0]
        for i in range(n - count + 1):  # any `count` neighbours make that many pairs
            high = min(high, x[i + count - 1] - x[i])
        trial = 0.45 * high  # about right for normal values
        while low < high:
            # Bisection, with each bound moved on to the nearest gap that occurs.
            within, below, above, first = 0, 0.0, high, 0
            for last in range(1, n):
                while x[last] - x[first] > trial:
                    first += 1
                within += last - first
                below = max(below, x[last] - x[first])
                if first:
                    above = min(above, x[last] - x[first - 1])
            if within >= rank:
                high = below
            else:
                low = above
            trial = (low + high) / 2
            if trial >= high:
                trial = low
        out[row] = high
