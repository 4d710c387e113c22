"""Draws the plots of a quantile regression."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from formulaq._types import Floats
from formulaq.report import canvas
from formulaq.report.canvas import CLASSICAL, ROBUST, literal
from formulaq.report.text import one_line

_MOST_NAMED = 10


def across_quantiles(
    params: pd.DataFrame, limits: pd.DataFrame, least_squares: pd.Series | None, band: str, ax: Any
) -> Any:
    axes, taus = canvas.panels(ax, len(params)), sorted(params.columns)
    for panel, term in zip(axes, params.index):
        bounds = limits.xs(term, level="term").loc[taus].replace([np.inf, -np.inf], np.nan)
        marker = "o" if len(taus) <= 20 else None
        panel.plot(
            taus, params.loc[term, taus], color=ROBUST, marker=marker, ms=4, label="estimate"
        )
        if bounds.notna().to_numpy().any():
            shading = {"color": ROBUST, "alpha": 0.2, "linewidth": 0 if len(taus) > 1 else 4}
            panel.fill_between(taus, bounds["lower"], bounds["upper"], label=band, **shading)
        if least_squares is not None:
            reference = [least_squares[term]] * 2
            panel.plot([0, 1], reference, color=CLASSICAL, ls="--", lw=1.2, label="least squares")
        low, high = panel.get_ylim()
        if low < 0 < high:
            panel.axhline(0, color="0.5", lw=0.6)
        panel.set(xlim=(0, 1), xlabel="quantile")
        panel.set_title(literal(term, 36), fontsize=10)
    if ax is None:
        handles = axes[0].get_legend_handles_labels()
        axes[0].figure.legend(
            *handles, loc="outside lower center", ncols=3, frameon=False, fontsize=8
        )
    else:
        axes[0].legend(fontsize=8, frameon=False)
    return axes


def at_one_quantile(params: pd.Series, limits: pd.DataFrame, label: str, ax: Any) -> Any:
    ax = canvas.one_axes(ax, (6.4, 1.3 + 0.3 * len(params)))
    rows, bounds = np.arange(len(params)), limits.replace([np.inf, -np.inf], np.nan)
    ax.axvline(0, color="0.5", lw=0.6)
    ax.hlines(rows, bounds["lower"], bounds["upper"], color=ROBUST)
    ax.plot(params.to_numpy(), rows, "o", color=ROBUST, ms=5)
    ax.set_yticks(rows, [literal(term) for term in params.index])
    ax.set(ylim=(len(params) - 0.5, -0.5), xlabel=label)
    return ax


def over_the_data(
    x: Floats, y: Floats, curves: pd.DataFrame, response: str, title: str, ax: Any
) -> Any:
    """`curves` has a column for each tau, and the grid of x as its index."""
    ax, plt = canvas.one_axes(ax), canvas.pyplot()
    canvas.scatter(ax, x, y)
    taus, colours = sorted(map(float, curves.columns), reverse=True), plt.get_cmap("plasma")
    for tau in taus:
        style = {"color": colours(0.85 * tau), "lw": 1.6 if len(taus) <= 9 else 0.7}
        ax.plot(curves.index, curves[tau], label=f"{tau:g}", **style)
    if len(taus) <= 9:
        ax.legend(title="quantile", fontsize=8, title_fontsize=8, loc="upper left")
    else:
        scale = plt.cm.ScalarMappable(plt.Normalize(0, 1 / 0.85), colours)
        ax.figure.colorbar(scale, ax=ax, label="quantile").ax.set_ylim(0, 1)
    ax.set(xlabel=literal(curves.index.name), ylabel=literal(response))
    # A letter of 9 points is about 0.075 inches wide.
    width = max(int(ax.get_position().width * ax.figure.get_figwidth() / 0.08), 12)
    lines = textwrap.wrap(
        one_line(title).replace(" = ", "\0=\0"), width, max_lines=4, placeholder=" …"
    )
    ax.set_title("\n".join(literal(line.replace("\0", " "), width) for line in lines), fontsize=9)
    return ax


def along_the_path(params: pd.DataFrame, tau: float, ax: Any) -> Any:
    """`params` has the terms in the order that they enter, and a column for each strength."""
    ax, params = canvas.one_axes(ax, (7.2, 4.4)), params.drop(columns=0.0, errors="ignore")
    ax.axhline(0, color="0.5", lw=0.6)
    for _, values in params[_MOST_NAMED:].iterrows():
        ax.plot(params.columns, values, color="0.75", lw=0.7)
    for term, values in params[:_MOST_NAMED].iterrows():
        ax.plot(params.columns, values, lw=1.6, label=f" {literal(term, 24)}")
    if len(params):
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        ax.legend(title="first to enter", fontsize=8, title_fontsize=8, frameon=False, **place)
    ax.set(xscale="log", xlabel="strength", ylabel=f"coefficient at tau {tau:g}")
    ax.xaxis.set_inverted(True)
    return ax
