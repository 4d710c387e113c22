"""The tables of a robust covariance's summary."""

from typing import Any

import numpy as np
import pandas as pd

from formulaq.report import numbers
from formulaq.report.summary import Summary
from formulaq.report.table import Table

_MOST_COLUMNS_IN_FULL = 8
_PAIRS_SHOWN = 15


def summarise(
    result: Any, facts: dict[str, str], classical_corr: pd.DataFrame, alpha: float
) -> Summary:
    names, limits = result.location.index.tolist(), result.conf_int(alpha).to_numpy()
    level = numbers.limit_headers(alpha)
    rows = []
    for name, centre, error, bounds, mean in zip(
        names, result.location, result.bse, limits, result.classical_location
    ):
        centre, lower, upper, mean = (numbers.estimate(v, error) for v in (centre, *bounds, mean))
        rows.append([name, centre, numbers.significant(error), lower, upper, mean])
    tables = [Table(["", "robust", "std err", *level, "classical"], rows, title="Location")]

    variances = result.conf_int(alpha, of="cov").loc[[(name, name) for name in names]].to_numpy()
    spreads = np.sqrt(np.c_[np.diag(result.cov), variances, np.diag(result.classical_cov)])
    rows = [[name, *map(numbers.significant, row)] for name, row in zip(names, spreads)]
    tables.append(Table(["", "robust", *level, "classical"], rows, title="Standard deviation"))
    if len(names) > 1:
        tables.append(_correlations(result, classical_corr, alpha))
    return Summary("Robust covariance", facts, tables, result.notes)


def _correlations(result: Any, classical: pd.DataFrame, alpha: float) -> Table:
    names, robust = classical.index.tolist(), result.corr.to_numpy()
    j, k = np.triu_indices(len(names), 1)
    values = np.c_[robust[j, k], result.conf_int(alpha, of="corr"), classical.to_numpy()[j, k]]
    shown, title = np.arange(len(j)), "Correlation"
    if len(names) > _MOST_COLUMNS_IN_FULL:
        shown = np.argsort(-np.abs(values[:, 0] - values[:, 3]))[:_PAIRS_SHOWN]
        title += f": the {_PAIRS_SHOWN} of {len(j):,} pairs that differ most from the classical"
    rows = [
        [f"{names[j[at]]}, {names[k[at]]}", *(numbers.fixed(value, 3) for value in values[at])]
        for at in shown
    ]
    return Table(["", "robust", *numbers.limit_headers(alpha), "classical"], rows, title=title)
