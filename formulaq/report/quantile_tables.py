"""The tables of a quantile regression's summary."""

from typing import Any, NamedTuple

import numpy as np

from formulaq.report import numbers
from formulaq.report.summary import Summary
from formulaq.report.table import Table

_MOST_SIDE_BY_SIDE = 10


class Layout(NamedTuple):
    terms: list[str]
    shows: str | None  # beneath each estimate: "errors", "intervals" or None
    alpha: float
    bare: bool  # whether the estimator has no errors at all, and so no columns for them


def summarise(
    fit: Any, title: str, facts: dict[str, str], layout: Layout, full: bool, parts: dict[str, Any]
) -> Summary:
    """`parts` are tables of any estimates that do not go by tau."""
    more = [_of_parts(parts, layout, set(fit.dropped))] if parts else []
    shows, alpha = layout.shows, layout.alpha
    single = isinstance(fit.tau, float)
    fits, notes = [fit] if single else list(fit), fit.notes
    if single or full:
        tables = [_in_full(one, layout) for one in fits]
        return Summary(title, facts, tables + more, notes)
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
    return Summary(title, facts, [_side_by_side(fits, layout), *more], notes)


def _rows(fit: Any, layout: Layout) -> Any:
    return fit.tidy(layout.alpha).set_index("term", drop=False).loc[layout.terms].itertuples()


def _in_full(fit: Any, layout: Layout) -> Table:
    rows, dropped, alpha = [], set(fit.dropped), layout.alpha
    for row in _rows(fit, layout):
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
    title = f"tau = {fit.tau:g}"
    if hasattr(fit, "prsquared"):
        title += f", pseudo R² = {numbers.fixed(fit.prsquared, 4) or 'undefined'}"
    if hasattr(fit, "objective"):
        title += f", objective = {numbers.significant(fit.objective, 6) or 'undefined'}"
    table = Table(header, rows, title=title)
    return table.part(range(1, 2)) if layout.bare else table


def _side_by_side(fits: list[Any], layout: Layout) -> Table:
    rows = _beside([_column(_rows(fit, layout), layout, set(fit.dropped)) for fit in fits], layout)
    footer = [["N", *(f"{fit.nobs:,}" for fit in fits)]]
    if hasattr(fits[0], "prsquared"):
        footer.append(["Pseudo R²", *(numbers.fixed(fit.prsquared, 3) for fit in fits)])
    header = ["tau", *(f"{fit.tau:g}" for fit in fits)]
    return Table(header, rows, footer)


def _of_parts(parts: dict[str, Any], layout: Layout, dropped: set[str]) -> Table:
    tables = (part.loc[layout.terms].reset_index().itertuples() for part in parts.values())
    return Table(["", *parts], _beside([_column(own, layout, dropped) for own in tables], layout))


def _beside(columns: list[list[str]], layout: Layout) -> list[list[str]]:
    labels = [label for term in layout.terms for label in (term, "")]
    rows = [list(cells) for cells in zip(labels, *columns)]
    return rows if layout.shows else rows[::2]


def _column(rows: Any, layout: Layout, dropped: set[str]) -> list[str]:
    cells = []
    for row in rows:
        beneath = f"({numbers.significant(row.std_error, 3) or 'n/a'})"
        if layout.shows == "intervals":
            beneath = f"[{numbers.significant(row.lower, 3)}, {numbers.significant(row.upper, 3)}]"
        above = numbers.estimate(row.estimate, row.std_error) + numbers.stars(row.pvalue)
        above, beneath = (above, beneath) if above else ("n/a", "")
        cells += ["dropped", ""] if row.term in dropped else [above, beneath]
    return cells
