"""A regression and a prediction in the stored schema."""

from dataclasses import fields, replace

import pandas as pd

from formulaq._types import Floats
from formulaq.doubts import Status
from formulaq.formula import MemoryDesign, ModelMatrix
from formulaq.quantile.inference.base import Inference, methods_for
from formulaq.quantile.inference.bootstrap import Draws
from formulaq.quantile.inference.density import Density
from formulaq.quantile.inference.rank_score import Intervals
from formulaq.quantile.inference.sandwich import Sandwich
from formulaq.quantile.model import ESTIMATORS, Model
from formulaq.quantile.options import SolverOptions
from formulaq.quantile.solver import Coordinates, Solution
from formulaq.quantile.solver.origins import GroupOrigins
from formulaq.rows.effects import Identification
from formulaq.storage import design, format_1
from formulaq.storage.plain import State, pack, pick, unpack

_SETTINGS = "drop_zero_weights interior_only n_jobs null_objectives n_crossings known_constant"
_KINDS: dict[str, tuple[type[Inference], str]] = {
    "none": (Inference, ""),
    "sandwich": (Sandwich, "densities whitener bread meat blind term_df all_meats"),
    "draws": (Draws, "values degenerate"),
    "intervals": (Intervals, "bounds statistics"),
}


def stored(inference: Inference, positions: list[int]) -> State:
    if inference.model.design.has_rows and not isinstance(inference.model.design, MemoryDesign):
        inference = inference.without_rows()
    return pack(_state(inference, positions))


def restored(packed: State) -> tuple[Inference, list[int]]:
    state = unpack(packed, format_1.regression)
    return _inference(state), state["shown"]


# Whether the fit is a single one, the new rows, their index, and any errors with fixed effects.
NewRows = tuple[bool, ModelMatrix, pd.Index, tuple[Floats, ...] | None]


def stored_prediction(inference: Inference, positions: list[int], rows: NewRows) -> State:
    model = replace(inference.model, design=inference.model.design.without_rows())
    single, matrix, index, with_effects = rows
    new = {
        "single": single,
        "matrix": pick(matrix, design.MATRIX),
        "index": index,
        "with_effects": with_effects,
    }
    return pack(_state(replace(inference, model=model), positions) | {"prediction": new})


def restored_prediction(packed: State) -> tuple[Inference, list[int], NewRows]:
    state = unpack(packed, format_1.prediction)
    new = state["prediction"]
    rows = new["single"], ModelMatrix(**new["matrix"]), new["index"], new["with_effects"]
    return _inference(state), state["shown"], rows


def _state(inference: Inference, positions: list[int]) -> State:
    model, method, origins = inference.model, inference.method, inference.model.coordinates.origins
    kind = next(name for name, (own, _) in _KINDS.items() if own is type(inference))
    arrays = pick(inference, _KINDS[kind][1])
    if "densities" in arrays:
        arrays["densities"] = [density and _density(density) for density in arrays["densities"]]
    own_fields = [one.name for one in fields(model)[len(fields(Model)) :]]
    return {
        "estimator": model.estimator,
        "design": design.stored_design(model.design),
        "coordinates": pick(model.coordinates, "kept dependencies shift transform level offset")
        | {"origins": origins and (origins.X, origins.y, *origins.identification)},
        "fits": [
            pick(solution, "tau coef effects objective n_iter zero")
            | {"status": int(solution.status)}
            for solution in model.solutions
        ],
        "shown": positions,
        "settings": pick(model, " ".join([_SETTINGS, *own_fields])),
        "options": pick(model.options, "max_iter tol sigma epsilon rank_tol"),
        "doubts": design.stored_doubts(model.doubts),
        "inference": {
            "cov_type": method.cov_type,
            "keywords": pick(method, " ".join(["alpha", *method.keywords()])),
            "n_clusters": inference.n_clusters,
            "findings": inference.findings,
            "part_errors": inference.part_errors,
            "doubts": design.stored_doubts(inference.doubts),
            "kind": kind,
            "arrays": arrays,
        },
    }


def _density(density: Density) -> tuple[object, ...]:
    return density.kind, density.width, density.spacing and pick(density.spacing, "coef effects")


def _inference(state: State) -> Inference:
    origins = state["coordinates"].pop("origins")
    origins = origins and GroupOrigins(origins[0], origins[1], Identification(*origins[2:]))
    coordinates = Coordinates(**state["coordinates"], origins=origins)
    fits = [
        Solution(coordinates, **fit | {"status": Status(fit["status"])}) for fit in state["fits"]
    ]
    model = ESTIMATORS[state["estimator"]](
        design=design.restored_design(state["design"]),
        solutions=fits,
        doubts=design.restored_doubts(state["doubts"]),
        options=SolverOptions(**state["options"]),
        **state["settings"],
    )
    own = state["inference"]
    method, arrays = methods_for(model.estimator)[own["cov_type"]](**own["keywords"]), own["arrays"]
    for at, (fit, density) in enumerate(zip(fits, arrays.get("densities", ()))):
        if density:
            kind, width, spacing = density
            arrays["densities"][at] = Density(kind, fit, width, spacing and replace(fit, **spacing))
    known = {name: own[name] for name in ("n_clusters", "findings", "part_errors")}
    doubts = design.restored_doubts(own["doubts"])
    return _KINDS[own["kind"]][0](model, method, **arrays, **known, doubts=doubts)
