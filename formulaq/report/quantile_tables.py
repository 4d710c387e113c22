"""The tables of a quantile regression's summary."""

from typing import Any

import numpy as np

from formulaq.report import numbers
from formulaq.report.summary import Summary
from formulaq.report.table import Table

_MOST_SIDE_BY_SIDE = 10


def summarise(
    fit: Any, title: str, facts: dict[str, str], shows: str | None, alpha: float, full: bool
) -> Summary:
    """`shows` is what stands beneath each estimate: "errors", "intervals" or None."""
    single = isinstance(fit.tau, float)
    fits, notes = [fit] if single else list(fit), fit.notes
    if single or full:
        tables = [_in_full(one, alpha) for one in fits]
        return Summary(title, facts, tables, notes)
    if len(fits) > _MOST_SIDE_BY_SIDE:
        taus = np.array(fit.tau)
        wanted = np.quantile(taus, [0.09, 0.25, 0.5, 0.75, 0.91])
        fits = [fits[at] for at in dict.fromkeys(np.abs(taus - wanted[:, None]).argmin(axis=1))]
        notes.append(
            f"{len(fits)} of the {len(taus)} quantiles are shown. summary(full=True), tidy() and "
            "plot() have them all."
        )
    if shows:
        beneath = "Standard errors in parentheses."
        if shows == "intervals":
            beneath = f"{100 * (1 - alpha):g}% intervals in brackets."
        notes.insert(0, f"{numbers.STAR_LEGEND}. {beneath}")
    return Summary(title, facts, [_side_by_side(fits, shows, alpha)], notes)


def _in_full(fit: Any, alpha: float) -> Table:
    rows, dropped = [], set(fit.dropped)
    for row in fit.tidy(alpha).itertuples():
        error = row.std_error
        cells = [
            numbers.estimate(row.estimate, error, 5),
            numbers.significant(error),
            numbers.fixed(row.statistic, 2),
            numbers.pvalue(row.pvalue),
            *(numbers.estimate(limit, error) for limit in (row.lower, row.upper)),
        ]
        rows.append([row.term, *(["dropped", *[""] * 5] if row.term in dropped else cells)])
    header = ["", "coef", "std err", "t", "P>|t|", *numbers.limit_headers(alpha)]
    title = (
        f"tau = {fit.tau:g}, pseudo R² = {numbers.fixed(fit.prsquared, 4) or 'undefined'}, "
        f"objective = {numbers.significant(fit.objective, 6)}"
    )
    return Table(header, rows, title=title)


def _side_by_side(fits: list[Any], shows: str | None, alpha: float) -> Table:
    columns = [_column(fit, shows, alpha) for fit in fits]
    labels = [label for term in fits[0].params.index for label in (term, "")]
    rows = [list(cells) for cells in zip(labels, *columns)]
    footer = [
        ["N", *(f"{fit.nobs:,}" for fit in fits)],
        ["Pseudo R²", *(numbers.fixed(fit.prsquared, 3) for fit in fits)],
    ]
    header = ["tau", *(f"{fit.tau:g}" for fit in fits)]
    return Table(header, rows if shows else rows[::2], footer)


def _column(fit: Any, shows: str | None, alpha: float) -> list[str]:
    cells, dropped = [], set(fit.dropped)
    for row in fit.tidy(alpha).itertuples():
        beneath = f"({numbers.significant(row.std_error, 3) or 'n/a'})"
        if shows == "intervals":
            beneath = f"[{numbers.significant(row.lower, 3)}, {numbers.significant(row.upper, 3)}]"
        above = numbers.estimate(row.estimate, row.std_error) + numbers.stars(row.pvalue)
        cells += ["dropped", ""] if row.term in dropped else [above, beneath]
    return cells
