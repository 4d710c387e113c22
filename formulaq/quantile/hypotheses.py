"""Wald tests, within a quantile and across quantiles."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from formulaq._checks import listing
from formulaq._distributions import f_pvalue, t_critical, t_pvalue
from formulaq._types import Floats
from formulaq.errors import ArgumentError, UnavailableError
from formulaq.formula.constraints import linear_constraints
from formulaq.quantile import uncertainty
from formulaq.quantile.inference import bootstrap
from formulaq.quantile.inference.bootstrap import Draws
from formulaq.quantile.state import FitState


@dataclass(frozen=True, repr=False)
class WaldTest:
    """A Wald statistic divided by `df_num`, referred to the F distribution."""

    hypothesis: str
    statistic: float
    pvalue: float
    df_num: int
    df_denom: int
    cov_type: str

    def __repr__(self) -> str:
        p = "< 1e-300" if self.pvalue < 1e-300 else f"= {self.pvalue:.4g}"
        return (
            f"Wald test ({self.cov_type} covariance) that {self.hypothesis}\n"
            f"F({self.df_num}, {self.df_denom}) = {self.statistic:.5g}, p {p}"
        )

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def wald(
    state: FitState,
    chosen: Sequence[int],
    loadings: Floats,
    across: Floats,
    values: Floats | float,
    hypothesis: str,
) -> WaldTest:
    """Test that `across` @ (the combinations `loadings` at each chosen quantile) = `values`."""
    model, inference = state.model, state.inference
    used = np.abs(across).sum(axis=0) > 0
    across = across[:, used]
    estimate = uncertainty.require_covariance(state, "A Wald test")
    if isinstance(estimate, Draws):
        draws = np.hstack([estimate.combined(at, loadings) for at in chosen])[:, used] @ across.T
        draws = draws[~np.isnan(draws).any(axis=1)]
        cov = bootstrap.covariance(draws) if len(draws) > 1 else np.array([[np.nan]])
    else:
        joint = uncertainty.covariance(state, chosen, loadings, "A Wald test")
        cov = across @ joint[np.ix_(used, used)] @ across.T
    if np.isnan(cov).any():
        raise UnavailableError(
            f"Cannot test that {hypothesis}: a standard error that it needs could not be "
            "estimated. The notes in summary() say why."
        )
    excess = across @ (model.betas[list(chosen)] @ loadings.T).ravel()[used] - values
    scale = np.sqrt(np.maximum(cov.diagonal(), 1e-300))
    spectrum, axes = np.linalg.eigh(cov / np.outer(scale, scale))
    if not spectrum[0] > 1e-13 * spectrum[-1]:
        raise UnavailableError(
            f"Cannot test that {hypothesis}: the covariance of its {len(across)} restrictions is "
            "singular. There must be more clusters or draws than restrictions."
        )
    df_num = len(across)
    statistic = float(((excess / scale) @ axes) ** 2 @ (1 / spectrum)) / df_num
    df_denom = inference.df
    if len(chosen) > 1 and inference.n_clusters is None:
        df_denom = model.nobs * len(chosen) - df_num
    pvalue = f_pvalue(statistic, df_num, df_denom)
    return WaldTest(hypothesis, statistic, pvalue, df_num, df_denom, inference.settings.cov_type)


def written_test(state: FitState, chosen: Sequence[int], text: Any) -> WaldTest:
    """A bare term stands for itself at each quantile, and term[tau] for it at that one."""
    model = state.model
    terms, taus = model.blueprint.recipe.names, [model.taus[at] for at in chosen]
    p, count = len(terms), len(chosen)
    tagged = [f"{term}[{tau:.12g}]" for tau in taus for term in terms] if count > 1 else []
    advice = f" For one quantile write {tagged[-1]}." if tagged else ""
    R, q = linear_constraints(text, terms + tagged, advice)
    rows, values = [], []
    for row, value in zip(R, q):
        specific = row[p:] if tagged else 0.0
        for at in np.eye(count) if row[:p].any() else np.zeros((1, count)):
            rows.append(np.kron(at, row[:p]) + specific)
            values.append(value)
    across = np.array(rows)
    dropped = ~model.workspace.coordinates.kept[model.terms]
    if (mentioned := across.reshape(-1, p).any(axis=0) & dropped).any():
        raise ArgumentError(f"Cannot test {listing(np.array(terms)[mentioned])}: it was dropped.")
    unit = across / np.linalg.norm(across, axis=1, keepdims=True)
    if np.linalg.matrix_rank(unit) < len(across):
        raise ArgumentError(f"The restrictions in {text!r} repeat or contradict one another.")
    hypothesis = text if isinstance(text, str) else ", ".join(text)
    hypothesis += "" if "=" in hypothesis else " = 0"
    if count > 1 and R[:, :p].any():
        hypothesis += f" at tau {listing(f'{tau:g}' for tau in taus)}"
    needed = np.flatnonzero(across.reshape(len(across), count, p).any(axis=(0, 2)))
    across = across.reshape(len(across), count, p)[:, needed].reshape(len(across), -1)
    loadings = uncertainty.term_loadings(state)
    return wald(
        state, np.array(chosen)[needed].tolist(), loadings, across, np.array(values), hypothesis
    )


def slopes(state: FitState, terms: str | Sequence[str] | None) -> list[str]:
    recipe = state.model.blueprint.recipe
    kept = state.model.workspace.coordinates.kept[state.model.terms]
    estimated = [name for name, own in zip(recipe.names, kept) if own]
    if terms is None:
        first = recipe.subterms[0]
        if first.variables and not recipe.effects and all(c is not None for c in first.contrasts):
            raise ArgumentError(
                "Without an intercept the dummies stand in for one, and must differ across "
                "quantiles. Keep the intercept, or name the slopes in terms=."
            )
        names = estimated[recipe.intercept is not None :]
    else:
        names = list(dict.fromkeys([terms] if isinstance(terms, str) else terms))
    if unknown := [name for name in names if name not in estimated]:
        raise ArgumentError(f"{unknown[0]!r} is not among the terms: {listing(estimated, 12)}.")
    if not names:
        raise ArgumentError("There is no slope to compare across quantiles.")
    return names


def equal_slopes(state: FitState, chosen: Sequence[int], names: list[str]) -> WaldTest:
    if len(chosen) < 2:
        raise ArgumentError("Slopes can be compared only across two or more quantiles.")
    model = state.model
    loadings = np.eye(len(model.names))[[model.names.index(name) for name in names]]
    across = np.kron(np.diff(np.eye(len(chosen)), axis=0), np.eye(len(names)))
    taus = listing(f"{model.taus[at]:g}" for at in chosen)
    subject = f"the slope of {names[0]} is" if len(names) == 1 else f"{len(names)} slopes are"
    return wald(state, chosen, loadings, across, 0.0, f"{subject} equal at tau {taus}")


def contrast(state: FitState, first: int, second: int, alpha: float) -> pd.DataFrame:
    model, df = state.model, state.inference.df
    estimate = uncertainty.require_covariance(state, "A contrast")
    loadings = uncertainty.term_loadings(state)
    difference = loadings @ (model.betas[first] - model.betas[second])
    if isinstance(estimate, Draws):
        draws = estimate.combined(first, loadings) - estimate.combined(second, loadings)
        errors = bootstrap.deviations(draws)
    else:
        joint, p = (
            uncertainty.covariance(state, [first, second], loadings, "A contrast"),
            len(loadings),
        )
        own = joint.diagonal()
        errors = np.sqrt(np.maximum(own[:p] + own[p:] - 2 * joint.diagonal(p), 0))
    if uncertainty.uses_percentiles(state):
        limits = uncertainty.percentile_limits(draws, alpha)
    else:
        limits = uncertainty.around(difference, t_critical(alpha, df) * errors)
    statistics = ratio(difference, errors)
    columns = inference_columns(difference, errors, statistics, t_pvalue(statistics, df), limits)
    return pd.DataFrame(columns, pd.Index(model.blueprint.recipe.names, name="term"))


def ratio(estimates: Floats, errors: Floats) -> Floats:
    return np.divide(estimates, errors, np.full(errors.shape, np.nan), where=errors > 0)


def inference_columns(
    estimates: Floats, errors: Floats, statistics: Floats, pvalues: Floats, limits: Floats
) -> dict[str, Floats]:
    columns = (estimates, errors, statistics, pvalues, limits[..., 0], limits[..., 1])
    names = ("estimate", "std_error", "statistic", "pvalue", "lower", "upper")
    return {name: np.ravel(column) for name, column in zip(names, columns)}
