"""From the levels and widths that the rows showed, decides the columns of the design."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from formulaq._checks import counted, listing
from formulaq._types import Bools
from formulaq.errors import DataError, FormulaError
from formulaq.formula import coding, limits, text
from formulaq.formula.parse import Formula
from formulaq.formula.reading import Reading, Tally
from formulaq.formula.recipe import Effect
from formulaq.formula.values import Labels, Numbers, sorted_levels


@dataclass
class Survey:
    """What some rows showed of each variable, without the rows themselves."""

    widths: dict[int, int]
    factors: dict[int, Labels]  # with no codes, and `levels` in their declared order
    used: dict[int, list[Any]]
    effects: list[list[Any]]
    tally: Tally
    nonlocal_variables: list[str]


def survey(reading: Reading) -> Survey:
    widths, factors, used = {}, {}, {}
    for position, value in reading.variables.items():
        if isinstance(value, Numbers):
            widths[position] = len(value.columns)
        else:
            factors[position] = replace(value, codes=np.empty(0, dtype=np.intp))
            used[position] = value.used(reading.kept)
    effects = [_effect_levels(labels, reading.kept) for labels in reading.effects]
    return Survey(widths, factors, used, effects, reading.tally, reading.nonlocal_variables)


def _effect_levels(labels: Labels, kept: Bools | None) -> list[Any]:
    used = replace(labels, keep_unused=False).used(kept)
    return used if labels.ordered else sorted_levels(used)


@dataclass(frozen=True)
class Plan:
    levels: dict[int, list[Any]]
    subterms: list[coding.Subterm]
    names: list[str]
    effects: list[Effect]
    doubts: list[str]


def plan(formula: Formula, seen: Survey, rows_at_once: int, intercept: bool) -> Plan:
    labels = [variable.label for variable in formula.variables]
    effects = [
        Effect(formula.term_label(term), levels)
        for term, levels in zip(formula.fixed_effects, seen.effects)
    ]
    categorical = frozenset(seen.factors)
    sizes = seen.widths | {position: len(used) for position, used in seen.used.items()}
    shapes = coding.shapes(formula.terms, categorical)
    shapes = shapes if intercept and not effects else tuple(filter(None, shapes))
    widths = [
        (coding.width(shape, sizes, categorical), ":".join(labels[i] for i, _ in shape))
        for shape in shapes
    ]
    widths += sorted((len(effect.levels) - 1, effect.name) for effect in effects)[:-1]
    _refuse_oversize(widths, rows_at_once, seen.tally.kept)

    levels = {i: _ordered_levels(labels[i], seen.factors[i], seen.used[i]) for i in categorical}
    subterms, names = [], []
    for shape in shapes:
        matrices: list[Any] = []
        parts = []
        for i, full in shape:
            if i in categorical:
                matrix, part = coding.contrast(labels[i], levels[i], seen.factors[i].contrast, full)
            else:
                many = [f"{labels[i]}[{j}]" for j in range(sizes[i])]
                matrix, part = None, many if sizes[i] > 1 else [labels[i]]
            matrices.append(matrix)
            parts.append(part)
        subterm = coding.Subterm(
            tuple(i for i, _ in shape), tuple(matrices), tuple(map(len, parts))
        )
        subterms.append(subterm)
        for combination in subterm.combinations():
            names.append(":".join(part[j] for part, j in zip(parts, combination)) or "Intercept")
    if len(set(names)) < len(names):
        repeated = listing(name for name, count in Counter(names).items() if count > 1)
        raise FormulaError(f"Two columns of the design are named {repeated}. Rename one of them.")

    doubts = []
    for i in sorted(categorical):
        if len(levels[i]) == 1:
            doubts.append(f"{labels[i]} has only one level, {levels[i][0]!r}, so it has no effect.")
        if seen.factors[i].from_text:
            doubts += text.level_doubts(labels[i], levels[i], seen.tally.kept)
    return Plan(levels, subterms, names, effects, doubts)


def _ordered_levels(name: str, factor: Labels, used: list[Any]) -> list[Any]:
    present = set(used)
    levels = [v for v in factor.levels if v in present] if factor.ordered else sorted_levels(used)
    reference = factor.reference
    if reference is None:
        return levels
    # R's levels are text, so ref="4" finds the number 4.
    matches = [v for v in levels if v == reference or reference == _as_in_r(v)]
    if not matches:
        raise FormulaError(
            f"{name}: {reference!r} is not a level. The levels are {listing(map(repr, levels))}."
        )
    return [matches[0], *(level for level in levels if level is not matches[0])]


def _as_in_r(level: object) -> str:
    if isinstance(level, bool):
        return str(level).upper()
    return f"{level:.15g}" if isinstance(level, float) else str(level)


def _refuse_oversize(widths: list[tuple[int, str]], rows_at_once: int, n_rows: int) -> None:
    columns = sum(width for width, _ in widths)
    size = 8 * columns * rows_at_once
    too_large = size > 2**28 and size > limits.design_bytes()
    if not (too_large or columns > limits.COLUMNS or columns > max(n_rows, 500)):
        return
    width, name = max(widths)
    if too_large:
        limit = f"the limit is {limits.design_bytes() / 1e9:,.1f} GB, half of the memory"
    else:
        limit = f"the limit is {min(limits.COLUMNS, n_rows):,} columns"
    advice = "Pass a Dask DataFrame to fit in pieces."
    if width > columns / 4:
        advice = (
            f"{name} alone gives {counted(width, 'column')}. If it identifies rows, leave it "
            f"out; if it names groups, absorb it, as in y ~ x | {name}."
        )
    raise DataError(
        f"The design would have {n_rows:,} rows and {columns:,} columns ({size / 1e9:,.2f} GB); "
        f"{limit}. {advice}"
    )
