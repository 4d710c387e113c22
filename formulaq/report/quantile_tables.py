"""The tables of estimates by quantile: a regression's, or its marginal effects'."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from formulaq.report import numbers
from formulaq.report.style import Style
from formulaq.report.summary import Summary
from formulaq.report.table import Table

_MOST_SIDE_BY_SIDE = 10


class Layout(NamedTuple):
    style: Style
    shows: str | None  # beneath each estimate: "errors", "intervals" or None
    alpha: float
    bare: bool  # whether the estimator has no errors at all, and so no columns for them


def summarise(
    fits: list[Any], title: str, facts: dict[str, str], notes: list[str], layout: Layout,
    full: bool, parts: dict[str, pd.DataFrame],
) -> Summary:  # fmt: skip
    """Each of `fits` has `tau`, `nobs`, `dropped` and `tidy`. `parts` are tables of any estimates
    that do not go by tau."""
    more = [_of_parts(parts, layout, set(fits[0].dropped))] if parts else []
    if full:
        return Summary(title, facts, [_in_full(one, layout) for one in fits] + more, notes)
    if len(fits) > _MOST_SIDE_BY_SIDE:
        taus = np.array([fit.tau for fit in fits])
        wanted = np.quantile(taus, [0.09, 0.25, 0.5, 0.75, 0.91])
        fits = [fits[at] for at in dict.fromkeys(np.abs(taus - wanted[:, None]).argmin(axis=1))]
        notes = [
            *notes,
            f"{len(fits)} of the {len(taus)} quantiles are shown. summary(full=True), tidy() and "
            "plot() have them all.",
        ]
    if layout.shows:
        beneath = "Standard errors in parentheses."
        if layout.shows == "intervals":
            beneath = f"{100 * (1 - layout.alpha):g}% intervals in brackets."
        notes = [f"{numbers.STAR_LEGEND}. " * layout.style.has_stars + beneath, *notes]
    return Summary(title, facts, [_side_by_side(fits, layout), *more], notes)


def _rows(table: pd.DataFrame, layout: Layout) -> Any:
    return table.set_index("term", drop=False).loc[list(layout.style.labels)].itertuples()


def _in_full(fit: Any, layout: Layout) -> Table:
    rows, dropped, style = [], set(fit.dropped), layout.style
    for row in _rows(fit.tidy(layout.alpha), layout):
        error = row.std_error
        cells = [
            style.number(row.estimate, 5, error),
            style.number(error),
            numbers.fixed(row.statistic, 2),
            numbers.pvalue(row.pvalue),
            *(style.number(limit, 4, error) for limit in (row.lower, row.upper)),
        ]
        cells = ["dropped", *[""] * 5] if row.term in dropped else cells
        rows.append([style.labels[row.term], *cells])
    header = ["", "coef", "std err", "t", "P>|t|", *numbers.limit_headers(layout.alpha)]
    title = f"tau = {fit.tau:g}"
    if hasattr(fit, "prsquared"):
        title += f", pseudo R² = {numbers.fixed(fit.prsquared, 4) or 'undefined'}"
    if hasattr(fit, "objective"):
        title += f", objective = {numbers.significant(fit.objective, 6) or 'undefined'}"
    table = Table(header, rows, title=title)
    return table.part(range(1, 2)) if layout.bare else table


def _side_by_side(fits: list[Any], layout: Layout) -> Table:
    columns = [_column(fit.tidy(layout.alpha), layout, set(fit.dropped)) for fit in fits]
    footer = [["N", *(f"{fit.nobs:,}" for fit in fits)]]
    if hasattr(fits[0], "prsquared"):
        footer.append(["Pseudo R²", *(numbers.fixed(fit.prsquared, 3) for fit in fits)])
    return Table(["tau", *(f"{fit.tau:g}" for fit in fits)], _beside(columns, layout), footer)


def _of_parts(parts: dict[str, pd.DataFrame], layout: Layout, dropped: set[str]) -> Table:
    columns = [_column(part.reset_index(), layout, dropped) for part in parts.values()]
    return Table(["", *parts], _beside(columns, layout))


def _beside(columns: list[list[str]], layout: Layout) -> list[list[str]]:
    labels = [line for label in layout.style.labels.values() for line in (label, "")]
    rows = [list(cells) for cells in zip(labels, *columns)]
    return rows if layout.shows else rows[::2]


def _column(table: pd.DataFrame, layout: Layout, dropped: set[str]) -> list[str]:
    cells, style = [], layout.style
    for row in _rows(table, layout):
        beneath = f"({style.number(row.std_error, 3) or 'n/a'})"
        if layout.shows == "intervals":
            beneath = f"[{style.number(row.lower, 3)}, {style.number(row.upper, 3)}]"
        above = style.number(row.estimate, 4, row.std_error) + style.stars(row.pvalue)
        above, beneath = (above, beneath) if above else ("n/a", "")
        cells += ["dropped", ""] if row.term in dropped else [above, beneath]
    return cells
