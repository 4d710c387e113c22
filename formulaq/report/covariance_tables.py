"""The tables of a robust covariance's summary."""

from typing import Any

import numpy as np
import pandas as pd

from formulaq._types import Floats
from formulaq.report import numbers
from formulaq.report.style import Style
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
    style: Style,
) -> Summary:
    """`estimates` hold those of "location", "cov" and "corr", with their errors and limits."""
    names, level = list(style.labels), numbers.limit_headers(alpha)
    places, location = result.location.index.get_indexer(names), estimates["location"].loc[names]
    centres = []
    for (name, centre, error, *bounds), mean in zip(
        location.itertuples(), result.classical_location[names]
    ):
        centre, lower, upper, mean = (style.number(v, 4, error) for v in (centre, *bounds, mean))
        centres.append([style.labels[name], centre, style.number(error), lower, upper, mean])
    variances = estimates["cov"].drop(columns="std_error").loc[[(name, name) for name in names]]
    spreads = np.sqrt(np.c_[variances, np.diag(result.classical_cov)[places]])
    deviations = [
        [style.labels[name], *map(style.number, row)] for name, row in zip(names, spreads)
    ]
    if location["std_error"].isna().all():
        differences = np.abs(np.log(spreads[:, 0] / spreads[:, -1]))
        tables, level = [_without_errors(centres, deviations, differences)], []
    else:
        tables = [
            Table(["", "robust", "std err", *level, "classical"], centres, title="Location"),
            Table(["", "robust", *level, "classical"], deviations, title="Standard deviation"),
        ]
    if len(names) > 1:
        pairs = estimates["corr"].assign(
            classical=classical_corr[np.triu_indices(len(classical_corr), 1)]
        )
        shown = pairs.index.isin(names, level=0) & pairs.index.isin(names, level=1)
        tables.append(_correlations(pairs[shown], level, style))
    return Summary("Robust covariance", facts, tables, result.notes)


def _without_errors(
    centres: list[list[str]], deviations: list[list[str]], differences: Floats
) -> Table:
    rows = [[*a[:2], a[-1], b[1], b[-1]] for a, b in zip(centres, deviations)]
    title = "Location and standard deviation"
    if len(rows) > _MOST_COLUMNS_LISTED:
        title += f": the {_PAIRS_SHOWN} of {len(rows):,} columns that differ most"
        rows = [rows[at] for at in np.argsort(-differences)[:_PAIRS_SHOWN]]
    return Table(["", "robust", "mean", "robust sd", "classical sd"], rows, title=title)


def _correlations(pairs: pd.DataFrame, level: list[str], style: Style) -> Table:
    values = pairs[["estimate", *(["lower", "upper"] if level else []), "classical"]].to_numpy()
    shown, title = np.arange(len(pairs)), "Correlation"
    if len(style.labels) > _MOST_COLUMNS_IN_FULL:
        shown = np.argsort(-np.abs(values[:, 0] - values[:, -1]))[:_PAIRS_SHOWN]
        title += f": the {_PAIRS_SHOWN} of {len(pairs):,} pairs that differ most from the classical"
    digits = 3 if style.digits is None else style.digits
    rows = [
        [
            ", ".join(style.labels[name] for name in pairs.index[at]),
            *(numbers.fixed(value, digits) for value in values[at]),
        ]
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
