"""Standard errors, covariances and limits of any linear combinations of the coefficients,
whichever method estimated them. `loadings` are combinations x the user's columns."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from formulaq._distributions import t_critical
from formulaq._threads import own_threads
from formulaq._types import Floats
from formulaq.errors import UnavailableError
from formulaq.quantile import fitting
from formulaq.quantile.inference import bootstrap
from formulaq.quantile.inference.bootstrap import Draws
from formulaq.quantile.inference.rank_inversion import RankIntervals
from formulaq.quantile.inference.sandwich import Sandwich
from formulaq.quantile.state import FitState

_SIMULATED_PATHS = 20_000


def term_loadings(state: FitState) -> Floats:
    return np.eye(len(state.model.names))[state.model.terms]


def _working(state: FitState, loadings: Floats) -> Floats:
    coordinates = state.model.workspace.coordinates
    return loadings if coordinates.transform is None else loadings @ coordinates.to_user


def require_covariance(state: FitState, what: str) -> Sandwich | Draws:
    estimate = state.inference.estimate
    if not isinstance(estimate, Sandwich | Draws):
        raise UnavailableError(
            f"{what} needs a covariance, and this fit (cov_type="
            f"{state.inference.settings.cov_type!r}) has none. Use fit.with_cov('hks') first."
        )
    return estimate


def standard_errors(state: FitState, position: int, loadings: Floats) -> Floats:
    estimate = state.inference.estimate
    if isinstance(estimate, Sandwich):
        return np.sqrt(estimate.variances(position, _working(state, loadings)))
    if isinstance(estimate, Draws):
        return bootstrap.deviations(estimate.combined(position, loadings))
    return np.full(len(loadings), np.nan)


def covariance(state: FitState, chosen: Sequence[int], loadings: Floats, what: str) -> Floats:
    """Of the combinations at each chosen quantile, one quantile after another."""
    estimate = require_covariance(state, what)
    if isinstance(estimate, Draws):
        return bootstrap.covariance(np.hstack([estimate.combined(at, loadings) for at in chosen]))
    with own_threads(state.model.n_jobs):
        return estimate.joint(list(chosen), _working(state, loadings), state.model.working_rows)


def uses_percentiles(state: FitState) -> bool:
    inference = state.inference
    return isinstance(inference.estimate, Draws) and inference.settings.boot_interval == "quantile"


def around(estimates: Floats, half_widths: Floats) -> Floats:
    """Limits on either side. Where no error could be estimated they are infinite."""
    half_widths = np.where(np.isnan(half_widths), np.inf, half_widths)
    return np.stack([estimates - half_widths, estimates + half_widths], axis=-1)


def percentile_limits(draws: Floats, alpha: float) -> Floats:
    limits = bootstrap.percentiles(draws, alpha)
    return np.where(np.isnan(limits), [-np.inf, np.inf], limits)


def limits(state: FitState, position: int, loadings: Floats, alpha: float) -> Floats:
    """Combinations x (lower, upper)."""
    estimate = state.inference.estimate
    if isinstance(estimate, Draws) and uses_percentiles(state):
        return percentile_limits(estimate.combined(position, loadings), alpha)
    errors = standard_errors(state, position, loadings)
    return around(
        loadings @ state.model.betas[position], t_critical(alpha, state.inference.df) * errors
    )


def term_limits(state: FitState, chosen: Sequence[int], alpha: float) -> Floats:
    """Quantiles x terms x (lower, upper)."""
    inference, loadings = state.inference, term_loadings(state)
    if inference.settings.cov_type == "none":
        return np.full((len(chosen), len(loadings), 2), np.nan)
    if not isinstance(inference.estimate, RankIntervals):
        return np.array([limits(state, position, loadings, alpha) for position in chosen])
    if alpha == inference.settings.alpha:
        return inference.estimate.limits[list(chosen)]
    model = state.model.restricted(chosen)
    with own_threads(model.n_jobs):
        other = fitting.with_inference(model, replace(inference.settings, alpha=alpha), None, None)
    fitting.announce(None, other.inference.notes)
    return term_limits(other, range(len(chosen)), alpha)


def uniform_limits(state: FitState, chosen: Sequence[int], alpha: float) -> Floats:
    """For each term, a band that holds at all chosen quantiles at once: the errors times a
    quantile of the largest standardised deviation."""
    estimate = require_covariance(state, "A uniform band")
    loadings, df = term_loadings(state), state.inference.df
    estimates = state.model.betas[list(chosen)] @ loadings.T
    errors = np.array([standard_errors(state, position, loadings) for position in chosen])
    critical = np.full(len(loadings), t_critical(alpha, df))
    if isinstance(estimate, Sandwich):
        joint = covariance(state, chosen, loadings, "A uniform band")
        stream = np.random.default_rng(0)  # fixed, so that the band is a function of the fit
        shocks = stream.standard_normal((_SIMULATED_PATHS, len(chosen)))
        shocks /= np.sqrt(stream.chisquare(df, (_SIMULATED_PATHS, 1)) / df)
    for term in range(len(loadings)):
        known = errors[:, term] > 0
        if known.sum() < 2:
            continue
        scale = errors[known, term]
        if isinstance(estimate, Draws):
            paths = estimate.values[:, list(chosen), state.model.terms][:, known, term]
            paths = (paths - estimates[known, term]) / scale
        else:
            own = joint[term :: len(loadings), term :: len(loadings)][np.ix_(known, known)]
            values, vectors = np.linalg.eigh(own / np.outer(scale, scale))
            paths = shocks[:, known] @ (vectors * np.sqrt(np.maximum(values, 0))).T
        largest = np.nanquantile(np.abs(paths).max(axis=1), 1 - alpha)
        critical[term] = max(critical[term], largest)
    return around(estimates, critical * errors)
