"""The parts of the schema that regressions and covariances share: a design, and doubts."""

from typing import Any

from formulaq import errors
from formulaq.doubts import Doubt, Status
from formulaq.formula import Design, DesignSpec, MemoryDesign, ModelMatrix
from formulaq.formula.design.coding import Subterm
from formulaq.formula.design.model_frame import RowCounts
from formulaq.formula.design.spec import Effect, FormulaSpec
from formulaq.formula.variables.captured import Reference, storable
from formulaq.storage.plain import State, pick

_COLUMNS = (
    "text response_name terms has_intercept required nonlocal_terms rounded_terms by_position "
    "sparse keeps_gaps endogenous instruments"
)
MATRIX = "X response offset sides groups complete"


def stored_design(design: Design) -> State:
    spec, formula, rows = design.spec, None, None
    if isinstance(spec, FormulaSpec):
        named = {name: storable(name, value) for name, value in spec.namespace.items()}
        references = {name: v for name, v in named.items() if isinstance(v, Reference)}
        formula = pick(spec, "dot_columns numeric_only memory levels") | {
            "subterms": list(map(tuple, spec.subterms)),
            "imports": {name: (r.module, r.path, r.attributes) for name, r in references.items()},
            "values": {name: value for name, value in named.items() if name not in references},
        }
    if isinstance(design, MemoryDesign):
        used = [str(label) in spec.required for label in design.frame.columns]
        rows = {"matrix": pick(design.matrix, MATRIX), "frame": design.frame.loc[:, used]}
    return {
        "columns": pick(spec, _COLUMNS),
        "effects": list(map(tuple, spec.effects)),
        "formula": formula,
        "counts": pick(design.counts, "total complete positive weight"),
        "weighted": design.weighted,
        "rows": rows,
    }


def restored_design(state: State) -> Design:
    columns = state["columns"] | {"effects": [Effect(*effect) for effect in state["effects"]]}
    spec = DesignSpec(**columns)
    if formula := state["formula"]:
        imports = {name: Reference(*parts) for name, parts in formula.pop("imports").items()}
        subterms = [Subterm(*parts) for parts in formula.pop("subterms")]
        namespace = formula.pop("values") | imports
        spec = FormulaSpec(**columns, **formula, namespace=namespace, subterms=subterms)
    known, rows = (spec, RowCounts(**state["counts"]), state["weighted"]), state["rows"]
    if not rows:
        return Design(*known)
    return MemoryDesign(*known, ModelMatrix(**rows["matrix"]), rows["frame"])


def stored_doubts(doubts: list[Doubt]) -> list[tuple[Any, ...]]:
    return [(d.text, d.warning and d.warning.__name__, int(d.flag), d.tau, d.terms) for d in doubts]


def restored_doubts(state: list[tuple[Any, ...]]) -> list[Doubt]:
    return [
        Doubt(text, warning and getattr(errors, warning), Status(flag), tau, terms)
        for text, warning, flag, tau, terms in state
    ]
