"""Tables that need no editing."""

import maketables
import pytest
from matplotlib import pyplot as plt
from statsmodels.iolib.summary2 import summary_col

import formulaq as fq
from tests.data import made_up

pytestmark = pytest.mark.filterwarnings("ignore::formulaq.FormulaqWarning")


@pytest.fixture(scope="module")
def fits():
    return fq.quantreg("y ~ x * C(g) + z + I(z^2)", made_up(400), [0.25, 0.75], cov_type="robust")


def rows(summary):
    return [row for row in summary.tables[1].data[1:] if row[0] not in ("", "N", "Pseudo R²")]


def test_terms_are_chosen_ordered_and_labelled(fits):
    def names(**keywords):
        return [row[0] for row in rows(fits.summary(**keywords))]

    assert names(keep=["z", "g", "x"]) == ["z", "C(g)[T.b]", "C(g)[T.c]", "x"]
    assert names(drop=["Intercept", "*C(g)*"], order="I(z^2)") == ["I(z^2)", "x", "z"]
    labels = {"x": "Age", "g": "Group", "I(z^2)": "z squared", "unused": "Other"}
    assert names(keep=["x:*", "I(z^2)"], labels=labels) == [
        "Age × Group: b",
        "Age × Group: c",
        "z squared",
    ]
    for keywords in (
        {"keep": "age"},
        {"drop": "*"},
        {"digits": -1},
        {"labels": ["a"]},
        {"order": 3},
    ):
        with pytest.raises(fq.FormulaqError, match=next(iter(keywords))):
            fits.summary(**keywords)
    cov = fq.robust_cov(made_up(100)).summary(keep=["y", "x"], labels=labels, digits=1)
    assert [row[0] for table in cov.tables[1:] for row in table.data[1:]] == [
        "y",
        "Age",
        "y",
        "Age",
        "Age, y",
    ]


def test_digits_and_stars(fits):
    plain = fits.summary(keep="x", digits=2, stars=False)
    assert rows(plain) == [["x", *(f"{b:.2f}" for b in fits.params.loc["x"])]]
    assert "*" not in plain.as_text().split("tau")[1] and "in parentheses" in plain.as_text()
    assert rows(fits[0.25].summary(keep="x", digits=1))[0][1] == f"{fits.params.loc['x', 0.25]:.1f}"


def test_latex_takes_a_caption_and_leaves_the_advice_out():
    fits = fq.quantreg("y ~ x", made_up(40), [0.05, 0.5])
    latex = fits.summary().as_latex(caption="Top 10% & rest", label="tab:top_ten", notes=False)
    assert r"\caption{Top 10\% \& rest}" in latex and r"\label{tab:top_ten}" in latex
    assert latex.endswith(r"\end{table}") and "in parentheses" in latex
    assert "tau 0.05:" in fits.summary().as_latex() and "tau 0.05:" not in latex
    with pytest.raises(fq.ArgumentError, match="label"):
        fits.summary().as_latex(label="a}b")


def test_a_long_name_keeps_its_row_and_a_long_title_its_axes():
    names = [
        f"income_of_the_whole_household_before_all_taxes_in_{year}_dollars" for year in (1990, 2020)
    ]
    data = made_up(200).rename(columns=dict(zip("zw", names)))
    fit = fq.quantreg(f"y ~ x + g + {' + '.join(names)}", data)
    lines = fit.summary().as_text().splitlines()
    for number, name in enumerate(names, 1):
        parts = [
            line.split() for line in lines if line.startswith("income") and f"[{number}]" in line
        ]
        assert sum(len(cells) - 2 for cells in parts) == 6 and f"[{number}] {name}" in lines
    label = "income of the household before taxes"
    lines = fit.summary(keep=names[0], labels={names[0]: label}).as_text().splitlines()
    assert [len(line.removeprefix(label).split()) for line in lines if label in line] == [3, 3]
    ax = fit.plot_fit("x")
    ax.figure.canvas.draw()
    assert ax.title.get_window_extent().width <= ax.get_window_extent().width
    plt.close("all")


ESTIMATORS = {
    "lasso": lambda d, taus: fq.quantreg("y ~ x + z", d, taus, penalty=fq.Lasso(0.01)),
    "selection": lambda d, taus: fq.quantreg(
        "y ~ x + z", d, taus, penalty=fq.Lasso(exempt="x")
    ).post_selection(),
    "constrained": lambda d, taus: fq.quantreg(
        "y ~ x + z", d, taus, constraints="x >= 0", noncrossing=True
    ),
    "iv": lambda d, taus: fq.iv_quantreg("y ~ g | x ~ I(x + z)", d, taus),
    "powell": lambda d, taus: fq.censored_quantreg("y ~ x", d, taus, left=4),
    "peng-huang": lambda d, taus: fq.censored_quantreg("y ~ x", d, taus, event=d.w > 0.8),
    "unconditional": lambda d, taus: fq.unconditional_quantreg("y ~ x | g", d, taus),
    "moments": lambda d, taus: fq.moments_quantreg("y ~ x | firm", d, taus),
    "decomposition": lambda d, taus: fq.decompose("y ~ x", d, taus, group=d.z > 0, n_boot=5),
    "effects": lambda d, taus: fq.quantreg("y ~ log(x)", d, taus).get_margeff(),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_works_in_other_packages_tables(name):
    result = ESTIMATORS[name](made_up(300), [0.4, 0.6])
    estimate = result.tidy()["estimate"].iloc[-1]
    text = summary_col(list(result), stars=True).as_text()
    assert f"{estimate:.4f}" in text and "0.6" in text.split("Quantile")[1]
    table = maketables.ETable([result], coef_fmt="b:.3f \n (se:.3f)").df.to_string()
    assert f"{estimate:.3f}" in table and "Quantile" in table
