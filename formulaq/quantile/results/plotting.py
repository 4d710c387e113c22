"""Computes what the plots of a quantile regression show."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from formulaq._checks import listing
from formulaq._threads import own_threads
from formulaq._types import Floats
from formulaq.errors import ArgumentError
from formulaq.formula import frames, in_memory
from formulaq.quantile.model import Model
from formulaq.report import quantile_plots
from formulaq.rows import Block, MemoryRows, scan, weighted_gram, whole
from formulaq.rows.effects import centred

_MOST_PANELS = 24


def coefficients(
    fit: Any,
    model: Model,
    listed: list[str],
    terms: str | Sequence[str] | None,
    alpha: float,
    uniform: bool,
    ax: Any,
) -> Any:
    params = fit.params.drop(fit.dropped)
    single, known = isinstance(params, pd.Series), params.index.tolist()
    if terms is None:
        # On one axis the intercept would dwarf the slopes.
        terms = [term for term in listed if term in known] or known[:1]
        terms = terms[1:] if single and terms[0] == "Intercept" and len(terms) > 1 else terms
        if not single and len(terms) > _MOST_PANELS:
            raise ArgumentError(f"{len(terms)} terms are too many panels. Choose with plot(terms).")
    terms = [terms] if isinstance(terms, str) else list(terms)
    if not terms or not set(terms) <= set(known):
        raise ArgumentError(f"Cannot plot {terms}. The terms are {listing(known, 12)}.")
    limits, level = fit.conf_int(alpha, uniform=uniform), f"{100 * (1 - alpha):g}%"
    if single:
        label = f"coefficient at tau {fit.tau:g}"
        label += "" if fit.cov_type == "none" else f", with {level} interval ({fit.cov_type})"
        return quantile_plots.at_one_quantile(params[terms], limits.loc[terms], label, ax)
    band = f"{level} {'uniform band' if uniform else 'intervals'} ({fit.cov_type})"
    compares = model.design.has_rows and model.has_least_squares
    reference = pd.Series(_least_squares(model), model.columns) if compares else None
    return quantile_plots.across_quantiles(params.loc[terms], limits, reference, band, ax)


def _least_squares(model: Model) -> Floats:
    with own_threads(model.n_jobs):
        problem = model.problem("plot()")
        rows, T = problem.rows, problem.scales.whitener
        if model.coordinates.origins:
            block = whole(rows)
            rows = MemoryRows(Block(centred(block, block.weights), block.y, block.w))
        gram, moments = rows.run(scan(_normal_equations))
    return model.coordinates.user_coef(T @ np.linalg.solve(T.T @ gram @ T, moments @ T))


def _normal_equations(block: Block) -> tuple[Floats, Floats]:
    return weighted_gram(block.X, block.weights), block.X @ block.weighted(block.y)


def curves(
    predict: Callable[[Any], Any], model: Model, x: str | None, at: Mapping[str, object], ax: Any
) -> Any:
    design = in_memory(model.design, "plot_fit()")
    if design.spec.sparse and design.spec.by_position:
        raise ArgumentError(
            "plot_fit() needs a fit to a frame or a dense array, not to a sparse one."
        )
    is_factor, data = design.spec.regressors(), frames.Columns(design.frame)
    rows = slice(None) if design.matrix.complete is None else design.matrix.complete
    columns = {name: data[name].iloc[rows] for name in is_factor}
    numeric = [name for name, column in columns.items() if frames.plain(column).dtype.kind in "if"]
    if x is None and len(numeric) == 1:
        x = numeric[0]
    if x is None or x not in numeric:
        raise ArgumentError(f"Choose x from the formula's numeric columns: {listing(numeric)}.")
    if unknown := at.keys() - (columns.keys() - {x}):
        raise ArgumentError(f"at names {listing(unknown)}, not among the formula's other columns.")
    held = {
        name: at[name] if name in at else _typical(column, name in numeric and not is_factor[name])
        for name, column in columns.items()
        if name != x
    }
    values = frames.plain(columns[x]).to_numpy()
    known = np.isfinite(values)
    grid = np.linspace(values[known].min(), values[known].max(), 200)
    if is_factor[x] and len(distinct := np.unique(values[known])) <= len(grid):
        grid = distinct
    table = pd.DataFrame(predict(pd.DataFrame({x: grid, **held})))
    table.index = pd.Index(grid, name=x)
    title = ", ".join(
        f"{k} = {v:.4g}" if isinstance(v, float) else f"{k} = {v}" for k, v in held.items()
    )
    y = np.asarray(design.matrix.response)[known]
    return quantile_plots.over_the_data(
        values[known].astype(float),
        y,
        table,
        design.spec.response_name,
        title and f"at {title}",
        ax,
    )


def _typical(column: pd.Series, continuous: bool) -> Any:
    return float(frames.plain(column).median()) if continuous else column.mode().iloc[0]
