"""The summary and the plot of a decomposition."""

from typing import Any

import pandas as pd

from formulaq.report import canvas, numbers, quantile_plots
from formulaq.report.style import Style
from formulaq.report.summary import Summary
from formulaq.report.table import Table


def summarise(
    tidy: pd.DataFrame,
    quantiles: pd.DataFrame,
    groups: list[str],
    facts: dict[str, str],
    notes: list[str],
    style: Style,
) -> Summary:
    rows, has_errors = [], tidy["std_error"].notna().any()
    for tau, own in tidy.groupby("tau", sort=False):
        estimates = zip(own["estimate"], own["std_error"], own["pvalue"])
        cells = [style.number(b, 4, error) + style.stars(p) for b, error, p in estimates]
        errors = [f"({style.number(error, 3) or 'n/a'})" for error in own["std_error"]]
        rows.append([f"{tau:g}", *cells])
        if has_errors:
            rows.append(["", *errors])
    effects = Table(["tau", *style.labels.values()], rows)
    order = ["reference", "reference_sample", "counterfactual", "other", "other_sample"]
    check = Table(
        ["tau", "reference", "(sample)", "counterfactual", "other", "(sample)"],
        [[f"{tau:g}", *map(style.number, row)] for tau, row in quantiles[order].iterrows()],
        title="Quantiles by the model, beside those of the sample",
    )
    meaning = (
        f"Composition is the gap that would remain if the rows of {groups[1]} followed the model "
        f"of {groups[0]}, the reference. Structure is the rest."
    )
    notes = [meaning, *notes]
    if has_errors:
        stars = f"{numbers.STAR_LEGEND}. " if style.has_stars else ""
        notes.insert(0, f"{stars}Standard errors in parentheses.")
    return Summary("Decomposition of quantile gaps", facts, [effects, check], notes)


def plot(effects: pd.DataFrame, limits: pd.DataFrame, band: str, label: str, ax: Any) -> Any:
    axes = quantile_plots.across_quantiles(
        effects.T, limits.rename_axis(["tau", "term"]), None, band, ax
    )
    ends = [end for panel in axes for end in panel.get_ylim()]
    low, high = min(*ends, 0), max(*ends, 0)
    for panel in axes:
        panel.set_ylim(low - (high - low) / 30, high + (high - low) / 30)
        panel.axhline(0, color="0.5", lw=0.6)
    axes[0].set_ylabel(canvas.literal(label))
    return axes
