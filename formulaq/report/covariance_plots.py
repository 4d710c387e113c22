"""Draws the plots of a robust covariance."""

from typing import Any

import numpy as np
import pandas as pd

from formulaq._types import Bools, Floats, Ints
from formulaq.report import canvas
from formulaq.report.canvas import CLASSICAL, ROBUST, literal


def points(x: pd.Series, y: pd.Series, outlying: Bools, ax: Any) -> Any:
    """The rows, with the outliers marked."""
    ax, across, up = canvas.one_axes(ax), x.to_numpy(), y.to_numpy()
    known = np.isfinite(across + up)
    canvas.scatter(ax, across[known & outlying], up[known & outlying], CLASSICAL)
    canvas.scatter(ax, across[known & ~outlying], up[known & ~outlying])
    ax.set(xlabel=literal(x.name), ylabel=literal(y.name))
    ax.margins(0.08)
    return ax


def name_rows(ax: Any, x: pd.Series, y: pd.Series, named: Ints) -> None:
    """Label rows by their index. This comes last, when the limits of the axes are known."""
    across, up = x.to_numpy()[named], y.to_numpy()[named]
    ax.scatter(across, up, s=14, color=CLASSICAL, linewidths=0)
    canvas.name_points(ax, across, up, x.index[named])


def diagonal(ax: Any) -> None:
    ax.axline((0, 0), slope=1, color="0.6", lw=0.8)


def cutoff_lines(ax: Any, up: float, across: float | None) -> None:
    ax.axhline(up, color=ROBUST, ls="--", lw=1, label="outlier cutoff")
    if across is not None:
        ax.axvline(across, color=ROBUST, ls="--", lw=1)
    # Above the axes, since an outlier may lie anywhere within them.
    ax.legend(fontsize=8, loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)


def ellipses(ax: Any, robust: Floats, classical: Floats, level: float) -> None:
    """Each outline is 2 x points."""
    ax.plot(*np.asarray(robust), color=ROBUST, lw=1.8, label="robust")
    ax.plot(*np.asarray(classical), color="0.25", ls="--", lw=1.2, label="classical")
    ax.legend(title=f"{100 * level:g}% tolerance", fontsize=8, title_fontsize=8, loc="upper left")
