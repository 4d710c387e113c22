"""Tables of what the estimators do on small normal samples.

`python -m tests.simulations.small_samples` writes them. Each maps a number of columns to lines,
and a line holds the rows, as a multiple of the fewest that the estimator takes, and then values
that tend to zero as the rows grow.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np

from formulaq._types import Floats

PATH = Path(__file__).with_suffix(".json")


@cache
def _tables() -> dict[str, dict[str, list[list[float]]]]:
    return json.loads(PATH.read_text(encoding="utf-8"))


def most_columns(name: str) -> int:
    return max(map(int, _tables()[name]))


def interpolated(name: str, m: int, multiple: float) -> Floats:
    """Linear in log m and in 1 / multiple. Beyond the most columns, as there."""
    table = _tables()[name]

    def for_rows(lines: list[list[float]]) -> list[float]:
        multiples, *values = np.array(lines[::-1]).T
        return [np.interp(1 / multiple, [0, *1 / multiples], [0, *own]) for own in values]

    by_columns, columns = np.array([*map(for_rows, table.values())]), [*map(int, table)]
    return np.array([np.interp(np.log(m), np.log(columns), own) for own in by_columns.T])
