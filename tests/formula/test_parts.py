"""A formula is read into parts by role."""

import pytest

import formulaq as fq
from formulaq.formula.syntax.parse import parse


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y ~ x", ["x", "", "", ""]),
        ("y ~ x | a + b:c", ["x", "a b:c", "", ""]),
        ("y ~ x | d ~ z + log(v)", ["x", "", "d", "z log(v)"]),
        ("y ~ x + I(a | b) | firm | d + e ~ z * v", ["x I(a | b)", "firm", "d e", "z v z:v"]),
        ("y ~ . | d ~ z", ["x", "", "d", "z"]),
    ],
)
def test_each_part_holds_its_own_terms(text, expected):
    formula = parse(text, ("y", "x", "d", "z"))
    parts = (formula.terms, formula.effects, formula.endogenous, formula.instruments)
    assert formula.response.label == "y"
    assert [" ".join(formula.term_label(t) for t in part if t) for part in parts] == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ x | z ~ w", "no instruments"),
        ("y ~ x ~ z", "more than one '~'"),
        ("y ~ x | z ~ w ~ g", "more than one '~'"),
        ("y ~ x | g | firm", "more than one '|'"),
        ("y ~ x | z ~ 1", "no instrument after"),
    ],
)
def test_a_part_that_the_model_cannot_use_is_refused(text, message, frame):
    with pytest.raises(fq.FormulaError, match=message):
        fq.quantreg(text, frame)
