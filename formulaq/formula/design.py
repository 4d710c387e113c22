"""A formula and a frame in memory, turned into a design."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from formulaq._storage import stored_as
from formulaq.errors import FormulaError
from formulaq.formula import planning
from formulaq.formula.frames import Columns
from formulaq.formula.parse import Formula, parse, uses_dot
from formulaq.formula.reading import Request, Tally, read
from formulaq.formula.recipe import Matrix, Recipe
from formulaq.formula.scope import Scope


@stored_as("blueprint")
@dataclass(frozen=True)
class Blueprint:
    """What is known of a design, whether its rows are in memory or not."""

    recipe: Recipe
    tally: Tally
    doubts: list[str]


def build_design(
    text: str, frame: pd.DataFrame, namespace: Mapping[str, Any], request: Request, missing: str
) -> tuple[Blueprint, Matrix]:
    scope = Scope(frame, namespace)
    formula = checked_formula(text, scope.columns, request)
    reading = read(formula, scope, request)
    blueprint = draw_up(text, scope, request, planning.survey(reading), missing, reading.tally.kept)
    return blueprint, blueprint.recipe.build(reading)


def _dot_columns(text: str, columns: Columns, request: Request) -> tuple[str, ...]:
    return (request.dot_columns or columns.names) if uses_dot(text) else ()


def checked_formula(text: str, columns: Columns, request: Request) -> Formula:
    formula = parse(text, _dot_columns(text, columns, request))
    if request.response and formula.response is None:
        raise FormulaError("The formula needs a response before '~', as in 'y ~ x'.")
    if not request.response and (formula.response or formula.offsets or formula.fixed_effects):
        raise FormulaError(
            "A covariance has no response, offset or fixed effects. List its variables after "
            "'~', as in '~ log(a) + b'."
        )
    return formula


def draw_up(
    text: str, scope: Scope, request: Request, seen: planning.Survey, missing: str, at_once: int
) -> Blueprint:
    dot_columns = _dot_columns(text, scope.columns, request)
    formula = parse(text, dot_columns)
    for position in formula.removed:  # a misspelt `- id` would silently stay in the model
        name = formula.variables[position].bare_name
        if name is not None and name not in scope.columns and name not in scope.namespace:
            raise scope.columns.not_found(name)
    doubts = seen.tally.check(missing)
    if "Unnamed: 0" in dot_columns and "Unnamed: 0" in scope.data_used:
        doubts.append(
            "The column 'Unnamed: 0' is in the model, and looks like a saved index. Leave it out "
            "with read_csv(..., index_col=0)."
        )
    plan = planning.plan(formula, seen, at_once, intercept=request.response)
    if not plan.names:
        raise FormulaError("The formula leaves no term to estimate.")
    recipe = Recipe(
        text=text,
        dot_columns=dot_columns,
        numeric_only=request.numeric_only,
        namespace=scope.captured,
        memory=scope.memory,
        required=tuple(scope.data_used),
        levels=plan.levels,
        subterms=plan.subterms,
        names=plan.names,
        effects=plan.effects,
        nonlocal_variables=seen.nonlocal_variables,
    )
    return Blueprint(recipe, seen.tally, [*formula.doubts, *doubts, *plan.doubts])
