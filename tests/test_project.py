"""The manual's examples run and print what it shows; the layers and imports stay as described."""

import ast
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot as plt

import formulaq as fq

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_and_its_links_lead_somewhere(page, capsys):
    text, namespace = page.read_text(encoding="utf-8"), {}
    for code, shown in re.findall(
        r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", text, re.DOTALL
    ):
        exec(compile(code, page.name, "exec"), namespace)
        printed = capsys.readouterr().out
        assert not shown or printed.split() == shown.split()
    for link in re.findall(r"\]\(([\w./-]+\.(?:md|png|py))", text):
        assert (page.parent / link).exists()


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_an_example_runs(example, capsys):
    runpy.run_path(str(example), run_name="__main__")
    assert "Observations" in capsys.readouterr().out


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    classes = (fq.QuantileFit, fq.QuantileFitSet, fq.RobustCovariance, fq.Summary, fq.Prediction)
    members = {name for kind in classes for name in dir(kind) if not name.startswith("_")}
    assert [
        name for name in {*fq.__all__, *members} if not re.search(rf"`{name}\b", reference)
    ] == []


def test_a_lower_layer_never_imports_a_higher_one():
    forbidden = {
        "rows": ("formulaq.formula", "formulaq.quantile", "formulaq.covariance", "formulaq.report"),
        "formula": ("formulaq.quantile", "formulaq.covariance", "formulaq.report"),
        "report": ("formulaq.formula", "formulaq.quantile", "formulaq.covariance"),
        "quantile/solver": ("formulaq.formula", "formulaq.quantile.inference", "formulaq.report"),
        "quantile": ("patsy", "formulaq.covariance"),
        "covariance": ("patsy", "formulaq.quantile"),
    }
    for layer, modules in forbidden.items():
        for path in (ROOT / "formulaq" / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.Import | ast.ImportFrom):
                    module = getattr(node, "module", None) or node.names[0].name
                    assert not module.startswith(modules), path


def python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, check=True
    ).stdout


def test_heavy_packages_wait_until_they_are_needed():
    loaded = python("import formulaq, sys; print(*sys.modules)", PYTHONPATH=str(ROOT)).split()
    assert not {"numba", "statsmodels", "scipy.stats", "matplotlib", "dask"} & set(loaded)


def test_an_install_with_nowhere_to_cache_works(tmp_path):
    copy = shutil.copytree(
        ROOT / "formulaq", tmp_path / "formulaq", ignore=shutil.ignore_patterns("__pycache__")
    )
    # A file in the way stops even root from making the folder.
    for folder in [copy, *filter(Path.is_dir, copy.rglob("*"))]:
        (folder / "__pycache__").touch()
    nowhere = str(copy / "__pycache__" / "home")
    fit = "fq.quantreg('y ~ 1', {'y': range(99)})"
    code = f"import formulaq as fq; print(fq.__file__, {fit}.params.iloc[0])"
    printed = python(code, HOME=nowhere, XDG_CACHE_HOME=nowhere, NUMBA_CACHE_DIR="")
    assert printed.split() == [str(copy / "__init__.py"), "49.0"]
