"""Summaries in each format, and other packages' tables."""

import csv
import io
import re
import shutil
import subprocess
from html.parser import HTMLParser

import maketables
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import formulaq as fq
from formulaq.report import numbers
from tests.data import FIVE, made_up

NAMES = [
    "<b>x</b>",
    "50%_a&b",
    "=1+1",
    "$x$",
    "__import__('os').abort()",
    "[a|b]*\\^~#{",
    "größe τ 年",
    "a\nb",
]


@pytest.fixture(scope="module")
def hostile():
    stream = np.random.default_rng(0)
    data = pd.DataFrame({name: stream.normal(size=600) for name in ["y", *NAMES]})
    data["@g"] = stream.choice(["!", *NAMES], 600)
    fits = fq.quantreg("y ~ .", data, [0.25, 0.5])
    return [fits.summary(), fits.summary(full=True), fq.robust_cov(data).summary()]


def shown(name):
    return name.replace("\n", "\\n")


class Cells(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.text, self.tags = "", set()
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_names_stay_text_in_html(hostile):
    for html in [*(s.as_html() for s in hostile), hostile[0].tables[1].as_html()]:
        cells = Cells(html)
        assert "b" not in cells.tags and "$x$" not in html
        assert all(shown(name) in cells.text for name in NAMES)


def test_names_stay_text_in_csv(hostile):
    for text in [*(s.as_csv() for s in hostile), hostile[0].tables[1].as_csv()]:
        cells = [cell.strip() for row in csv.reader(io.StringIO(text)) for cell in row]
        assert "'=1+1" in cells and "<b>x</b>" in cells
        for cell in cells:
            assert not cell.startswith(("=", "+", "-", "@")) or np.isfinite(float(cell.rstrip("*")))


def test_names_stay_text_in_markdown(hostile):
    text = hostile[0].as_markdown()
    rows = [line for line in text.splitlines() if line.startswith("|")]
    assert {len(re.findall(r"(?<!\\)\|", row)) for row in rows} == {4}
    assert "&lt;b&gt;x" in text and r"\$x\$" in text


def test_names_stay_text_in_latex(hostile):
    text = hostile[0].as_latex()
    assert r"50\%\_a\&b" in text and r"\$x\$" in text and r"\toprule" in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(hostile, engel, tmp_path):
    ranked = fq.quantreg("food ~ I(income * 1e9)", engel, FIVE, cov_type="rank").summary()
    body = "\n".join(summary.as_latex() for summary in [*hostile, ranked])
    body += ranked.as_latex(caption="50% of R&D_1", label="tab:engel_1", notes=False)
    body += hostile[0].tables[1].as_latex_tabular()
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(f"{head}\n{body}\n\\end{{document}}", encoding="utf-8")
    run = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "t.tex"],
        cwd=tmp_path,
        capture_output=True,
    )
    assert run.returncode == 0, run.stdout[-900:]


def test_a_set_stands_side_by_side(engel):
    summary = fq.quantreg("food ~ income", engel, [0.1, 0.5, 0.9]).summary()
    rows = [line.split() for line in str(summary).splitlines()]
    assert ["income", "0.4018***", "0.5602***", "0.6863***"] in rows
    assert ["(0.0161)", "(0.0119)", "(0.0185)"] in rows
    assert ["Pseudo", "R²", "0.494", "0.621", "0.765"] in rows
    assert summary._repr_html_() == summary.as_html()
    assert summary.tables[1].data[3][:2] == ["income", "0.4018***"]


@pytest.mark.filterwarnings("ignore::formulaq.FormulaqWarning")
def test_everything_fits_80_columns(hostile, engel):
    wide = made_up(3000).assign(firm=np.arange(3000) % 200)
    wide["a very long name " * 6] = wide.x * 1e-9
    many = fq.quantreg("food ~ income", engel, np.arange(1, 100) / 100)
    summaries = [
        *hostile,
        many.summary(),
        many.summary(full=True),
        fq.quantreg("I(y * 1e9) ~ . - firm - x + C(firm)", wide, np.arange(1, 10) / 10).summary(),
        fq.quantreg("I(y + 1e9) ~ . - x", wide).summary(),
        fq.robust_cov(wide.drop(columns="x")).summary(),
    ]
    for summary in summaries:
        assert max(map(len, summary.as_text().splitlines())) <= 80
    assert len(many.summary().as_text().splitlines()) < 35 and "5 of the 99" in str(many.summary())
    assert len(repr(many).splitlines()) < 6


@pytest.mark.parametrize(("unit", "expected"), [(1e-9, "5.6018e-10"), (1e9, "5.6018e+08")])
def test_digits_survive_any_size(engel, unit, expected):
    assert (
        expected
        in fq.quantreg("food ~ income", engel.assign(food=engel.food * unit)).summary().as_text()
    )


def test_statsmodels_summary_col(engel):
    text = summary_col(list(fq.quantreg("food ~ income", engel, [0.1, 0.9])), stars=True).as_text()
    rows = [line.split() for line in text.splitlines()]
    for row in (
        ["income", "0.4018***", "0.6863***"],
        ["Quantile", "0.1", "0.9"],
        ["N", "235", "235"],
    ):
        assert row in rows


def test_maketables_etable(engel, frame):
    fits = fq.quantreg("food ~ income", engel, [0.1, 0.9])
    table = maketables.ETable([fits, fits[0.1]]).df.droplevel(0)
    assert table.loc["Quantile"].tolist() == ["0.1", "0.9", "0.1"]
    assert table.loc["Pseudo R²"].tolist() == ["0.494", "0.765", "0.494"]
    assert table.loc["income"].iloc[1].startswith("0.686")
    assert "firm" in maketables.ETable([fq.quantreg("y ~ x | firm", frame)]).make(type="tex")


@pytest.mark.parametrize(("p", "stars"), [(0.11, 0), (0.09, 1), (0.051, 1), (0.011, 2), (0.009, 3)])
def test_stars_follow_their_legend(engel, p, stars):
    fit = fq.quantreg("food ~ income", engel)
    shift = fit.params["Intercept"] - stats.t.isf(p / 2, 233) * fit.bse["Intercept"]
    fits = fq.quantreg("food ~ income", engel.assign(food=engel.food - shift), [0.5])
    assert fits.summary().tables[1].data[1][1].count("*") == stars


def test_latex_has_greek_capitals_and_macrons(frame):
    data = frame.rename(columns={"x": "Λ", "z": "Māori"})
    latex = fq.quantreg("y ~ Λ + Māori", data).summary().as_latex()
    assert r"$\Lambda$" in latex
    assert "Māori" in latex


def test_summary_col_shows_absorbed_effects(frame):
    fits = [fq.quantreg(formula, frame) for formula in ("y ~ x | g", "y ~ x + C(g)", "y ~ x")]
    table = summary_col(fits, fixed_effects=["g"], fe_absent="No").tables[0]
    assert table.loc["g FE"].tolist() == ["Yes", "Yes", "No"]
    assert fits[0].params.index.tolist() == ["x"]


def test_rounding_leaves_no_negative_zero():
    assert [numbers.fixed(value, 3) for value in (-1e-16, -0.0006)] == ["0.000", "-0.001"]
