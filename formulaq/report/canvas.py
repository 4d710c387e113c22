"""What all plots share: axes, literal labels, and a scatter that stays quick."""

from typing import Any

import numpy as np

from formulaq._types import Floats, Ints
from formulaq.errors import ArgumentError, UnavailableError
from formulaq.report.text import one_line

ROBUST, CLASSICAL, DATA = "#1f5fa8", "#c2452d", "#6b6b6b"
_MOST_POINTS = 5000


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise UnavailableError("Plots need matplotlib: pip install matplotlib.") from None
    return pyplot


def one_axes(ax: Any, size: tuple[float, float] = (6.4, 4.4)) -> Any:
    return pyplot().subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def panels(ax: Any, count: int) -> Any:
    """A flat array of `count` axes."""
    if ax is not None:
        axes = np.ravel(ax)
        if len(axes) < count:
            raise ArgumentError(f"ax holds {len(axes)} axes, and there are {count} terms to plot.")
        return axes[:count]
    columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4
    rows = -(-count // columns)
    size = (max(3.4 * columns, 5), 2.6 * rows + 0.7)
    axes = pyplot().subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1]
    for spare in axes.flat[count:]:
        spare.remove()
    return axes.ravel()[:count]


def literal(name: object, most: int = 48) -> str:
    """A user's name, which matplotlib must not read as mathematics."""
    text = one_line(str(name))
    text = text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"
    return text.replace("$", r"\$")


def scatter(ax: Any, x: Floats, y: Floats, color: str = DATA) -> None:
    """All of a few points. Of many: an even sample, and one from every cell of a fine grid that
    has any, so that no outlier is lost."""
    many = len(x) > _MOST_POINTS
    if many:
        cells = _cells(x) * 400 + _cells(y)
        occupant = np.full(400 * 400, -1)
        occupant[cells] = np.arange(len(x))
        alone = occupant[occupant >= 0]
        ax.scatter(x[alone], y[alone], s=4, color=color, alpha=0.45, linewidths=0, rasterized=True)
        x, y = x[:: len(x) // _MOST_POINTS], y[:: len(y) // _MOST_POINTS]
    size = 4 if len(x) > 1000 else 14
    ax.scatter(x, y, s=size, color=color, alpha=0.5, linewidths=0, rasterized=many)


def _cells(values: Floats) -> Ints:
    return ((values - values.min()) / (np.ptp(values) or 1.0) * 399).astype(np.intp)


def name_points(ax: Any, x: Floats, y: Floats, names: Any) -> None:
    """Label each point, leaving out a label that would sit on an earlier one."""
    ax.autoscale_view()
    spots = (ax.transScale + ax.transLimits).transform(np.c_[x, y])
    taken: list[Floats] = []
    for point, spot, name in zip(zip(x, y), spots, names):
        text = literal(name, 20)
        for side in (1, -1) if spot[0] < 0.85 else (-1,):
            half = 0.011 * len(text) + 0.004
            box = np.array([spot[0] + side * (half + 0.01), spot[1], half])
            if all(
                abs(box[0] - x0) > half + own or abs(box[1] - y0) > 0.04 for x0, y0, own in taken
            ):
                taken.append(box)
                align = "left" if side > 0 else "right"
                place = {"xytext": (4 * side, 0), "textcoords": "offset points"}
                ax.annotate(text, point, ha=align, va="center", fontsize=8, **place)
                break
