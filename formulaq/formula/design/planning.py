"""From the levels and widths that the rows showed, decides the columns of the design."""

import math
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

from formulaq._checks import listing
from formulaq._types import Bools
from formulaq.doubts import doubt
from formulaq.errors import DataWarning, FormulaError
from formulaq.formula.data import text
from formulaq.formula.design import coding
from formulaq.formula.design.model_frame import ModelFrame
from formulaq.formula.design.spec import Effect, FormulaSpec
from formulaq.formula.functions.factors import positions_in
from formulaq.formula.limits import Room
from formulaq.formula.syntax.parse import Formula
from formulaq.formula.variables.scope import Scope
from formulaq.formula.variables.values import Labels, Numbers, sorted_levels

# A count of dummies, and their count squared times the rows.
_FEW_DUMMIES, _CHEAP_DUMMIES = 12, 3e7


def plan(
    formula: Formula,
    scope: Scope,
    frame: ModelFrame,
    missing: str,
    room: Room,
    absorb_all: bool = False,
) -> FormulaSpec:
    regression = formula.response is not None
    for position in formula.removed:  # a misspelt `- id` would silently stay in the model
        name = formula.variables[position].bare_name
        if name is not None and name not in scope.columns and name not in scope.namespace:
            raise scope.columns.not_found(name)
    for line in formula.doubts:
        doubt(line, DataWarning)
    frame.counts.check(missing)

    effects = _effects(formula, frame, absorb_all) if formula.effects else []
    plain = all(isinstance(v, Numbers) and len(v.columns) == 1 for v in frame.variables.values())
    if plain and regression and not effects and formula.regressors:
        columns = _plain_columns(formula, room)
    else:
        columns = _coded_columns(formula, frame, effects, room, scope.partitioned)
    check_terms(columns.terms, scope.data_used.keys() & formula.dot_columns)
    response_name = formula.response.label if formula.response else ""
    return FormulaSpec(
        text=formula.text,
        response_name=response_name,
        terms=columns.terms,
        has_intercept=not columns.subterms[0].variables,
        required=tuple(scope.data_used),
        effects=effects,
        nonlocal_terms=[name for name in frame.nonlocal_variables if name != response_name],
        rounded_terms=_rounded_terms(formula, frame, columns.subterms),
        by_position=not regression and bool(formula.dot_columns),
        sparse=columns.sparse,
        keeps_gaps=missing == "em",
        dot_columns=formula.dot_columns,
        numeric_only=not regression,
        namespace=scope.captured,
        memory=scope.memory,
        levels=columns.levels,
        subterms=columns.subterms,
    )


class _Columns(NamedTuple):
    terms: list[str]
    subterms: list[coding.Subterm]
    levels: dict[int, list[Any]]
    sparse: bool = False


def _plain_columns(formula: Formula, room: Room) -> _Columns:
    """A column for each term, as in most of the small fits that are run by the thousand."""
    terms = list(formula.plain_labels[0])
    room.require([(1, term) for term in terms])
    subterms = [
        coding.Subterm(term, (None,) * len(term), (1,) * len(term)) for term in formula.regressors
    ]
    return _Columns(terms, subterms, {})


def _coded_columns(
    formula: Formula, frame: ModelFrame, effects: list[Effect], room: Room, partitioned: bool
) -> _Columns:
    labels, regression = [v.label for v in formula.variables], formula.response is not None
    factors = {i: value for i, value in frame.variables.items() if isinstance(value, Labels)}
    used = {i: factor.used(frame.complete) for i, factor in factors.items()}
    sizes = {i: len(v.columns) for i, v in frame.variables.items() if isinstance(v, Numbers)}
    sizes |= {i: len(levels) for i, levels in used.items()}
    shapes = coding.shapes(formula.regressors, frozenset(factors))
    shapes = shapes if regression and not effects else tuple(filter(None, shapes))
    widths = [
        (coding.width(shape, sizes, frozenset(factors)), ":".join(labels[i] for i, _ in shape))
        for shape in shapes
    ]
    widths += [(len(effect.levels) - 1, effect.name) for effect in effects if not effect.absorbed]
    n, width = frame.counts.complete, sum(own for own, _ in widths)
    sparse = regression and not effects and not partitioned and coding.is_worth_sparse(n, width, 0)
    room.require(widths, sparse)

    levels = {i: _ordered_levels(labels[i], factors[i], used[i]) for i in sorted(factors)}
    subterms, terms = [], []
    for shape in shapes:
        coded = [
            coding.contrast(labels[i], levels[i], factors[i].contrast, full)
            if i in factors
            else (None, _numbered(labels[i], sizes[i]))
            for i, full in shape
        ]
        contrasts, names = tuple(matrix for matrix, _ in coded), [names for _, names in coded]
        subterm = coding.Subterm(tuple(i for i, _ in shape), contrasts, tuple(map(len, names)))
        subterms.append(subterm)
        for combination in subterm.combinations():
            terms.append(":".join(own[j] for own, j in zip(names, combination)) or "Intercept")
    if sparse:
        numbers = {i: v.columns for i, v in frame.variables.items() if isinstance(v, Numbers)}
        entries = sum(coding.entries_in_a_row(subterm, numbers) for subterm in subterms)
        sparse = coding.is_worth_sparse(n, width, entries)
        room.require(widths, sparse)
    for i, own in levels.items():
        if len(own) == 1:
            doubt(f"{labels[i]} has only one level, {own[0]!r}, so it has no effect.", DataWarning)
        if factors[i].from_text:
            text.review_levels(labels[i], own, frame.counts.complete)
    return _Columns(terms, subterms, levels, sparse)


def check_terms(terms: list[str], unnamed: Collection[str]) -> None:
    """`unnamed` are the columns that are in the model without the user's having named them."""
    if not terms:
        raise FormulaError("The formula leaves no term to estimate.")
    if len(set(terms)) < len(terms):
        repeated = listing(name for name, count in Counter(terms).items() if count > 1)
        raise FormulaError(f"Two columns of the design are named {repeated}. Rename one of them.")
    if "Unnamed: 0" in unnamed:
        doubt(
            "The column 'Unnamed: 0' is in the model, and looks like a saved index. Leave it out "
            "with read_csv(..., index_col=0).",
            DataWarning,
        )


def _numbered(label: str, width: int) -> list[str]:
    return [f"{label}[{j}]" for j in range(width)] if width > 1 else [label]


def _effects(formula: Formula, frame: ModelFrame, absorb_all: bool) -> list[Effect]:
    """The largest is absorbed. While the others' dummies are cheap they are terms like any, and
    the fit then ends on a vertex."""
    effects = [
        Effect(formula.term_label(term), _effect_levels(factor, frame.complete))
        for term, factor in zip(formula.effects, frame.effects)
    ]
    largest = max(effects, key=lambda effect: len(effect.levels), default=None)
    dummies = sum(len(effect.levels) - 1 for effect in effects if effect is not largest)
    if absorb_all or (
        dummies > _FEW_DUMMIES and frame.counts.complete * dummies**2 > _CHEAP_DUMMIES
    ):
        return effects
    return [effect._replace(absorbed=effect is largest) for effect in effects]


def _effect_levels(labels: Labels, complete: Bools | None) -> list[Any]:
    used = replace(labels, keep_unused=False).used(complete)
    return used if labels.ordered else sorted_levels(used)


def _ordered_levels(name: str, factor: Labels, used: list[Any]) -> list[Any]:
    present = set(used)
    levels = [v for v in factor.levels if v in present] if factor.ordered else sorted_levels(used)
    reference = factor.reference
    if reference is None:
        return levels
    (first,) = positions_in([reference], levels)
    is_number = isinstance(reference, int | float) and not isinstance(reference, bool)
    if is_number and reference in range(1, len(levels) + 1) and first != reference - 1:
        in_r = int(reference) - 1
        if first >= 0:
            doubt(
                f"{name} takes the level {reference} for its reference, where R would take the "
                f"level in that place, {levels[in_r]!r}. Write the level in quotes to choose it.",
                DataWarning,
            )
        first = first if first >= 0 else in_r
    if first < 0:
        raise FormulaError(
            f"{name}: {reference!r} is not a level. The levels are {listing(map(repr, levels))}."
        )
    return [levels[first], *levels[:first], *levels[first + 1 :]]


def _rounded_terms(
    formula: Formula, frame: ModelFrame, subterms: list[coding.Subterm]
) -> list[int]:
    """Those that are a float32 column, in all rows or in a factor's. A column that other terms
    are computed from is left out: they share its rounding, which then hides no relation."""
    if not any(isinstance(v, Numbers) and v.rounded for v in frame.variables.values()):
        return []
    uses = Counter(name for variable in formula.used for name in variable.mentions())
    found: list[bool] = []
    for subterm in subterms:
        numeric = {i: v for i in subterm.variables if isinstance(v := frame.variables[i], Numbers)}
        alone = [v.rounded and uses[formula.variables[i].label] == 1 for i, v in numeric.items()]
        found += [alone == [True]] * math.prod(subterm.widths)
    return [at for at, is_rounded in enumerate(found) if is_rounded]
