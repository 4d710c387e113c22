"""The columns of `y ~ x | d ~ z`. The design holds x and d, and the instruments go beside it."""

from dataclasses import replace

import numpy as np

from formulaq._checks import listing
from formulaq._types import Floats
from formulaq.errors import FormulaError
from formulaq.formula.design import planning
from formulaq.formula.design.model_frame import ModelFrame
from formulaq.formula.design.spec import FormulaSpec
from formulaq.formula.limits import Room
from formulaq.formula.syntax.parse import Formula, Term
from formulaq.formula.variables.scope import Scope
from formulaq.rows.sparse import dense


def instrumented(
    formula: Formula, scope: Scope, frame: ModelFrame, spec: FormulaSpec, room: Room
) -> tuple[FormulaSpec, Floats]:
    """The spec with the names of both parts, and the instruments' columns. Each part is what it
    adds to the exogenous terms, so its factors are coded as they are beside those."""
    exogenous = {frozenset(term) for term in formula.terms}
    for terms, role in ((formula.endogenous, "endogenous"), (formula.instruments, "an instrument")):
        if twice := [formula.term_label(term) for term in terms if frozenset(term) in exogenous]:
            raise FormulaError(
                f"{listing(twice)} is both an exogenous term and {role}. Name it in one place: "
                "exogenous terms serve as their own instruments."
            )

    def planned(terms: tuple[Term, ...]) -> tuple[FormulaSpec, ModelFrame]:
        known = frame.variables | frame.instruments
        own = replace(frame, variables={at: known[at] for term in terms for at in term})
        part = replace(formula, terms=terms, endogenous=(), instruments=())
        return planning.plan(part, scope, own, "drop", room), own

    has_terms = any(formula.terms) or (formula.terms and not formula.effects)
    shared = set(planned(formula.terms)[0].terms) if has_terms else set()
    first_stage, own = planned(formula.terms + formula.instruments)
    added = np.array([name not in shared for name in first_stage.terms])
    Z = dense(first_stage.build(own).X)[len(first_stage.dummies) :][added]
    endogenous = [name for name in spec.terms if name not in shared]
    names = np.array(first_stage.terms)[added].tolist()
    return replace(spec, endogenous=endogenous, instruments=names), Z
