"""From format 1, whose records mirrored the internals of formulaq 0.1.0, to format 2."""

import math
from typing import Any

from formulaq.covariance import model as covariance_model
from formulaq.covariance.estimators import m, mm
from formulaq.doubts import doubt, gathered
from formulaq.formula.syntax.parse import parse
from formulaq.quantile.solver.problem import zero_residual
from formulaq.storage.design import stored_doubts
from formulaq.storage.plain import OldRecord, State, pick

_BANDWIDTH = "bandwidth bandwidth_alpha"
_KEYWORDS = {
    "bootstrap": "n_boot boot_interval boot_method seed",
    "hac": f"{_BANDWIDTH} maxlags",
    **dict.fromkeys(("iid", "kernel", "hks", "cluster"), _BANDWIDTH),
}


def regression(old: tuple[Any, list[int]]) -> State:
    state, shown = old
    model, workspace = state.model, state.model.workspace
    origins = workspace.origins
    level = abs(origins.levels).mean() if origins else abs(workspace.coordinates.level)
    fits = [pick(fit, "tau coef effects objective n_iter status") for fit in model.solutions]
    for fit in fits:
        typical = fit["objective"] / (
            model.blueprint.tally.weight * min(fit["tau"], 1 - fit["tau"])
        )
        fit["zero"] = zero_residual(
            level, workspace.geometry.spread, typical, model.options.epsilon
        )
    return {
        "estimator": "linear",
        "design": _design(model.blueprint, model.source, model.weighted),
        "coordinates": pick(workspace.coordinates, "kept dependencies shift transform level")
        | {"origins": origins and (origins.X, origins.levels, origins.n_groups)},
        "fits": fits,
        "shown": shown,
        "settings": pick(model, "drop_zero_weights interior_only n_jobs null_objectives")
        | {"n_crossings": model.crossing_rows, "known_constant": _constant(model)},
        "options": pick(model.options, "max_iter tol sigma epsilon rank_tol"),
        "doubts": [(text, None, 0, None, ()) for text in model.blueprint.doubts]
        + _notes(model.notes),
        "inference": _inference(state.inference, state.cluster_name, [fit["tau"] for fit in fits]),
    }


def prediction(old: State) -> State:
    matrix = _matrix(old["_matrix"]) | ({} if old["_new"] else {"complete": None})
    new = {"single": old["_single"], "matrix": matrix, "index": old["_index"], "with_effects": None}
    return regression((old["_state"], old["_chosen"])) | {"prediction": new}


def covariance(old: Any) -> State:
    with gathered(warn=False) as doubts:  # format 1 kept the facts, and not their wording
        for text in old.blueprint.doubts:
            doubt(text, None)
        if old.kind == "mm":
            mm.review(old.absorbed, old.blueprint.tally.weight)
        else:
            family = m.WeightFunctions if old.kind == "user" else m.MEstimator
            doubt(family.breakdown.format(1 / (len(old.ellipsoid.A) + 1)), None)
        covariance_model.review(old.converged, old.n_iter, old.left_out)
    return {
        "design": _design(old.blueprint, old.source, False),
        "ellipsoid": pick(old.ellipsoid, "origin offset A"),
        "estimate": pick(old, "method correction consistent n_iter converged"),
        "weights": old.stored_weights,
        "errors": vars(old.known_errors),
        "classical": old.known_classical,
        "outliers": old.known_outliers,
        "masked": 0.0,
        **dict.fromkeys(["excess", "yardstick", "support", "estimator"]),
        "settings": pick(old, "divisor has_formula alpha n_jobs"),
        "doubts": stored_doubts(doubts),
    }


def _constant(model: Any) -> list[int] | None:
    """Without rows, a constant is known only where the first term is a full set of dummies."""
    first = model.blueprint.recipe.subterms[0]
    dummies = all(contrast is not None for contrast in first.contrasts)
    return None if model.source else list(range(math.prod(first.widths) if dummies else 0))


def _notes(notes: list[Any]) -> list[tuple[Any, ...]]:
    return [(note.text, None, note.status, note.tau, ()) for note in notes]


def _design(blueprint: Any, source: Any, weighted: bool) -> State:
    recipe, tally = blueprint.recipe, blueprint.tally
    response = parse(recipe.text, recipe.dot_columns).response
    response_name = response.label if response else ""
    imports = {
        name: (*vars(getattr(value, "kind", value)).values(), getattr(value, "attributes", None))
        for name, value in recipe.namespace.items()
        if isinstance(value, OldRecord)
    }
    columns = pick(recipe, "text required") | {
        "response_name": response_name,
        "terms": recipe.names,
        "has_intercept": not recipe.subterms[0].variables,
        "rounded_terms": [],
        "nonlocal_terms": [name for name in recipe.nonlocal_variables if name != response_name],
        "by_position": recipe.numeric_only and bool(recipe.dot_columns),
    }
    formula = pick(recipe, "dot_columns numeric_only memory levels") | {
        "subterms": [(part.variables, part.contrasts, part.widths) for part in recipe.subterms],
        "imports": imports,
        "values": {name: value for name, value in recipe.namespace.items() if name not in imports},
    }
    largest = max(recipe.effects, key=lambda effect: len(effect.levels), default=None)
    in_memory = hasattr(source, "matrix")
    return {
        "columns": columns,
        "effects": [(effect.name, effect.levels, effect is largest) for effect in recipe.effects],
        "formula": formula,
        "counts": pick(tally, "positive weight") | {"total": tally.rows, "complete": tally.kept},
        "weighted": weighted,
        "rows": {"matrix": _matrix(source.matrix), "frame": source.frame} if in_memory else None,
    }


def _matrix(old: Any) -> State:
    sides = {name: v for name, v in pick(old, "weights cluster").items() if v is not None}
    renamed = {"X": old.columns, "sides": sides, "complete": old.kept}
    groups = None if old.groups is None else old.groups[None]
    return pick(old, "response offset") | renamed | {"groups": groups}


def _inference(old: Any, cluster_name: str | None, taus: list[float]) -> State:
    settings, estimate, kind, arrays = old.settings, old.estimate, "none", {}
    keywords = pick(settings, f"alpha {_KEYWORDS.get(settings.cov_type, '')}")
    if hasattr(estimate, "bread"):
        kind, arrays = "sandwich", pick(estimate, "whitener bread meat blind all_meats")
        arrays["densities"] = [
            one and (one.kind, one.width, one.between and pick(one.between, "coef effects"))
            for one in estimate.densities
        ]
    elif hasattr(estimate, "values"):
        kind, arrays = "draws", pick(estimate, "values degenerate")
    elif hasattr(estimate, "limits"):
        kind, arrays = "intervals", {"bounds": estimate.limits, "statistics": estimate.statistics}
    return {
        "cov_type": settings.cov_type,
        "keywords": keywords | ({"cluster": cluster_name or ""} if settings.clustered else {}),
        "n_clusters": old.n_clusters,
        "findings": dict.fromkeys(taus),  # its notes stay as they were
        "part_errors": {},
        "doubts": _notes(old.notes),
        "kind": kind,
        "arrays": arrays,
    }
