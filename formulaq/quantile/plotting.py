"""Computes what the plots of a quantile regression show."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from formulaq._checks import listing
from formulaq._threads import own_threads
from formulaq._types import Floats
from formulaq.errors import ArgumentError
from formulaq.formula import frames
from formulaq.formula.source import FrameSource, in_memory
from formulaq.quantile.inference.sandwich import within_groups
from formulaq.quantile.state import Model
from formulaq.report import quantile_plots
from formulaq.rows.block import Block
from formulaq.rows.memory import MemoryRows
from formulaq.rows.passes import scan

_MOST_PANELS = 24


def coefficients(
    fit: Any, terms: str | Sequence[str] | None, alpha: float, uniform: bool, ax: Any
) -> Any:
    model: Model = fit._state.model
    params = fit.params.drop(fit.dropped)
    single, known = isinstance(params, pd.Series), params.index.tolist()
    if terms is None:
        # On one axis the intercept would dwarf the slopes.
        skip = single and model.blueprint.recipe.intercept is not None and len(known) > 1
        terms = known[skip:]
        if not single and len(terms) > _MOST_PANELS:
            raise ArgumentError(f"{len(terms)} terms are too many panels. Choose with plot(terms).")
    terms = [terms] if isinstance(terms, str) else list(terms)
    if not terms or not set(terms) <= set(known):
        raise ArgumentError(f"Cannot plot {terms}. The terms are {listing(known, 12)}.")
    limits, level = fit.conf_int(alpha, uniform=uniform), f"{100 * (1 - alpha):g}%"
    if single:
        label = f"coefficient at tau {fit.tau:g}, with {level} interval ({fit.cov_type})"
        return quantile_plots.at_one_quantile(params[terms], limits.loc[terms], label, ax)
    band = f"{level} {'uniform band' if uniform else 'intervals'} ({fit.cov_type})"
    reference = None if model.source is None else pd.Series(_least_squares(model), model.names)
    return quantile_plots.across_quantiles(params.loc[terms], limits, reference, band, ax)


def _least_squares(model: Model) -> Floats:
    with own_threads(model.n_jobs):
        rows = model.working_rows()
        if isinstance(rows, MemoryRows) and rows.whole.groups is not None:
            # Within groups, under the weights w and not w².
            whole = rows.whole
            centred = within_groups(whole, 1 / np.maximum(whole.weights, 1e-300))
            rows = MemoryRows(Block(centred, whole.y, whole.w))
        gram, moments = rows.run(scan(_normal_equations))
    T = model.workspace.geometry.whitener
    return model.workspace.coordinates.user_coef(T @ np.linalg.solve(T.T @ gram @ T, moments @ T))


def _normal_equations(block: Block) -> tuple[Floats, Floats]:
    weighted = block.weighted(block.X)
    return weighted @ block.X.T, weighted @ block.y


def curves(fit: Any, x: str | None, at: Mapping[str, Any], ax: Any) -> Any:
    model: Model = fit._state.model
    source, recipe = in_memory(model.source, "plot_fit()"), model.blueprint.recipe
    columns = _regressors(source, recipe.formula)
    numeric = [name for name, column in columns.items() if frames.plain(column).dtype.kind in "if"]
    if x is None and len(numeric) == 1:
        x = numeric[0]
    if x is None or x not in numeric:
        raise ArgumentError(f"Choose x from the formula's numeric columns: {listing(numeric)}.")
    if unknown := at.keys() - (columns.keys() - {x}):
        raise ArgumentError(f"at names {listing(unknown)}, not among the formula's other columns.")
    labelled = {
        name
        for position in (*recipe.levels, *(i for t in recipe.formula.fixed_effects for i in t))
        for name in recipe.formula.variables[position].mentions()
    }
    held = {
        name: at[name] if name in at else _typical(column, name in numeric and name not in labelled)
        for name, column in columns.items()
        if name != x
    }
    values = frames.plain(columns[x]).to_numpy()
    known = np.isfinite(values)
    distinct = np.unique(values[known]) if x in labelled else ()
    grid = (
        distinct
        if 0 < len(distinct) <= 200
        else np.linspace(values[known].min(), values[known].max(), 200)
    )
    table = pd.DataFrame(fit.predict(pd.DataFrame({x: grid, **held})))
    table.index = pd.Index(grid, name=x)
    title = ", ".join(
        f"{k} = {v:.4g}" if isinstance(v, float) else f"{k} = {v}" for k, v in held.items()
    )
    y = np.asarray(source.matrix.response)[known]
    return quantile_plots.over_the_data(
        values[known].astype(float), y, table, recipe.response_name, title and f"at {title}", ax
    )


def _regressors(source: FrameSource, formula: Any) -> dict[str, pd.Series]:
    """The columns that the right side reads, on the rows of the fit."""
    used = (v for i, v in enumerate(formula.variables) if i not in formula.removed)
    mentioned = {part for v in used for name in v.mentions() for part in (name, name.split(".")[0])}
    columns, kept = frames.Columns(source.frame), source.matrix.kept
    names = [name for name in source.required if name in mentioned]
    return {name: columns[name] if kept is None else columns[name][kept] for name in names}


def _typical(column: pd.Series, continuous: bool) -> Any:
    return float(frames.plain(column).median()) if continuous else column.mode().iloc[0]
