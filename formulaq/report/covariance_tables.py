"""The tables of a robust covariance's summary."""

from typing import Any

import numpy as np
import pandas as pd

from formulaq._types import Floats
from formulaq.report import numbers
from formulaq.report.summary import Summary
from formulaq.report.table import Table

_MOST_COLUMNS_IN_FULL = 8
_MOST_COLUMNS_LISTED = 40
_PAIRS_SHOWN = 15


def summarise(
    result: Any,
    facts: dict[str, str],
    estimates: dict[str, pd.DataFrame],
    classical_corr: Floats,
    alpha: float,
) -> Summary:
    """`estimates` hold those of "location", "cov" and "corr", with their errors and limits."""
    names, level, rows = result.location.index.tolist(), numbers.limit_headers(alpha), []
    for (name, centre, error, *bounds), mean in zip(
        estimates["location"].itertuples(), result.classical_location
    ):
        centre, lower, upper, mean = (numbers.estimate(v, error) for v in (centre, *bounds, mean))
        rows.append([name, centre, numbers.significant(error), lower, upper, mean])
    tables = [Table(["", "robust", "std err", *level, "classical"], rows, title="Location")]

    variances = estimates["cov"].drop(columns="std_error").loc[[(name, name) for name in names]]
    spreads = np.sqrt(np.c_[variances, np.diag(result.classical_cov)])
    rows = [[name, *map(numbers.significant, row)] for name, row in zip(names, spreads)]
    tables.append(Table(["", "robust", *level, "classical"], rows, title="Standard deviation"))
    if estimates["location"]["std_error"].isna().all():
        tables = [
            _side_by_side(tables[0], tables[1], np.abs(np.log(spreads[:, 0] / spreads[:, -1])))
        ]
        level = []
    if len(names) > 1:
        tables.append(_correlations(estimates["corr"], classical_corr, level))
    return Summary("Robust covariance", facts, tables, result.notes)


def _side_by_side(location: Table, deviation: Table, differences: Floats) -> Table:
    """For a method without errors."""
    rows = [[*a[:2], a[-1], b[1], b[-1]] for a, b in zip(location.rows, deviation.rows)]
    title = "Location and standard deviation"
    if len(rows) > _MOST_COLUMNS_LISTED:
        title += f": the {_PAIRS_SHOWN} of {len(rows):,} columns that differ most"
        rows = [rows[at] for at in np.argsort(-differences)[:_PAIRS_SHOWN]]
    return Table(["", "robust", "mean", "robust sd", "classical sd"], rows, title=title)


def _correlations(robust: pd.DataFrame, classical: Floats, level: list[str]) -> Table:
    shown_columns = ["estimate", "lower", "upper"] if level else ["estimate"]
    values = np.c_[robust[shown_columns], classical[np.triu_indices(len(classical), 1)]]
    shown, title = np.arange(len(robust)), "Correlation"
    if len(classical) > _MOST_COLUMNS_IN_FULL:
        shown = np.argsort(-np.abs(values[:, 0] - values[:, -1]))[:_PAIRS_SHOWN]
        pairs = f"{_PAIRS_SHOWN} of {len(robust):,} pairs"
        title += f": the {pairs} that differ most from the classical"
    rows = [
        [", ".join(robust.index[at]), *(numbers.fixed(value, 3) for value in values[at])]
        for at in shown.tolist()
    ]
    return Table(["", "robust", *level, "classical"], rows, title=title)


def summarise_components(
    loadings: pd.DataFrame, eigenvals: pd.Series, explained: pd.Series, facts: dict[str, str]
) -> Summary:
    shown = loadings.iloc[:, :_MOST_COLUMNS_IN_FULL]
    rows = [[name, *(numbers.fixed(v, 3) for v in own)] for name, *own in shown.itertuples()]
    footer = [
        ["Variance", *map(numbers.significant, eigenvals[shown.columns])],
        ["Share", *(f"{share:.1%}" for share in explained[shown.columns])],
        ["Cumulative", *(f"{share:.1%}" for share in explained.cumsum()[shown.columns])],
    ]
    title = (
        "Loadings" if shown.shape == loadings.shape else f"Loadings of the first {shown.shape[1]}"
    )
    table = Table(["", *shown.columns], rows, footer, title)
    return Summary("Robust principal components", facts, [table], [])
