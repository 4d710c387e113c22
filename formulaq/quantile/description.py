"""A fit in words: the facts above the summary's tables and the notes below them."""

from collections.abc import Sequence

from formulaq._checks import counted
from formulaq.errors import FormulaqError
from formulaq.quantile import fitting, hypotheses
from formulaq.quantile.state import FitState

_ASSUMPTIONS = {
    "iid": "iid (assume independent errors whose spread does not depend on the terms)",
    "kernel": "Powell's kernel sandwich (assume independent rows; the spread may vary)",
    "hks": "Hendricks-Koenker sandwich (assume independent rows; the spread may vary)",
    "rank": "none; the intervals invert a rank test (assume iid errors)",
    "none": "not computed",
}


def facts(state: FitState) -> dict[str, str]:
    model = state.model
    recipe, tally = model.blueprint.recipe, model.blueprint.tally
    rows = f"{model.nobs:,}{', weighted' if model.weighted else ''}"
    left_out = {
        "dropped for missing values": tally.rows - tally.kept,
        "of zero weight left out": tally.kept - model.nobs,
    }
    if reasons := [f"{count:,} {reason}" for reason, count in left_out.items() if count]:
        rows += f" ({'; '.join(reasons)})"
    found = {"Formula": " ".join(recipe.text.split()), "Observations": rows}
    if recipe.effects:
        effects = (f"{e.name} ({counted(len(e.levels), 'level')})" for e in recipe.effects)
        found["Fixed effects"] = ", ".join(effects)
    return found | {"Std. errors": _assumption(state)}


def _assumption(state: FitState) -> str:
    settings, count = state.inference.settings, state.inference.n_clusters or 0
    by = f" by {state.cluster_name}" if state.cluster_name else ""
    clusters = f"clustered{by} (assume {count:,} independent clusters)"
    if settings.cov_type == "cluster":
        return clusters
    if settings.cov_type == "hac":
        lags = counted(settings.maxlags or 0, "lag")
        return f"HAC with {lags} (assume rows in time order, whose dependence dies out)"
    if settings.cov_type == "bootstrap":
        limits = "percentile" if settings.boot_interval == "quantile" else "t"
        return (
            f"{settings.boot_method} bootstrap, {settings.n_boot:,} draws, seed {settings.seed}, "
            f"{limits} intervals{f', {clusters}' if count else ' (assume independent rows)'}"
        )
    return _ASSUMPTIONS[settings.cov_type]


def notes(state: FitState, chosen: Sequence[int]) -> list[str]:
    model = state.model
    taus = [model.taus[at] for at in chosen]
    own = [n for n in (*model.notes, *state.inference.notes) if n.tau is None or n.tau in taus]
    lines = [*model.blueprint.doubts, *(text for text, _ in fitting.worded(own, len(taus) > 1))]
    if len(taus) > 1:
        if count := model.count_crossings():
            lines.append(
                f"The fitted quantiles cross at {count:,} of the {model.nobs:,} rows. "
                "predict(rearrange=True) puts them in order."
            )
        lines += _slopes_differ(state, chosen)
    return lines


def _slopes_differ(state: FitState, chosen: Sequence[int]) -> list[str]:
    """Under iid errors all quantiles have the same slopes, so a clear difference refutes them."""
    recipe = state.model.blueprint.recipe
    has_constant = recipe.intercept is not None or recipe.effects
    if state.inference.settings.cov_type != "iid" or not has_constant:
        return []
    ordered = sorted(chosen, key=state.model.taus.__getitem__)
    # Of many quantiles, a few away from the extremes give the more reliable test.
    few = [ordered[round(share * (len(ordered) - 1))] for share in (0.1, 0.5, 0.9)]
    try:
        test = hypotheses.equal_slopes(
            state, list(dict.fromkeys(few)), hypotheses.slopes(state, None)
        )
    except FormulaqError:
        return []
    if test.pvalue >= 0.001:
        return []
    return [
        "The slopes clearly differ across quantiles (p < 0.001). The errors are then not iid, and "
        "these standard errors may be too small. Use cov_type='hks' or 'bootstrap'."
    ]
