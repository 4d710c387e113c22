"""The manual's examples run and print what it shows; the layers and imports stay as described."""

import ast
import graphlib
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
from formulaq import sklearn
from formulaq.quantile.inference import base

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(base, "_METHODS", [*base._METHODS])  # an example defines one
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
    listed = re.findall(r"^   (\w+)$", reference, re.MULTILINE)
    assert sorted(listed) == sorted([*fq.__all__, *sklearn.__all__])


def test_the_site_lists_every_page():
    listed = {word for page in PAGES for word in page.read_text(encoding="utf-8").splitlines()}
    assert [page.stem for page in PAGES if page.stem not in listed] == ["README", "index"]


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def import_graph():
    """For each of our modules, what it imports, however it is spelt and wherever it stands."""
    paths = {module_name(path): path for path in (ROOT / "formulaq").rglob("*.py")}
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{name} has a relative import"
                inner = [f"{node.module}.{alias.name}" for alias in node.names]
                graph[name] |= {own if own in paths else node.module for own in inner}
    return graph


def within(module, *packages):
    return any(f"{module}.".startswith(f"{package}.") for package in packages)


SHARED = "_checks _distributions _jit _machine _progress _threads _types doubts errors"
MAY_IMPORT = {
    "rows": "",
    "formula": "rows",
    "formula.syntax": "formula.limits",
    "formula.data": "",
    "formula.functions": "formula.data formula.limits",
    "formula.variables": "formula.data formula.functions formula.limits formula.syntax",
    "report": "storage.plain",
    "quantile.solver": "rows quantile.options",
    "quantile.inference": "rows formula quantile.solver quantile.model quantile.options",
    "quantile": "rows formula report storage",
    "covariance": "rows formula report storage",
}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_those_below_it(layer):
    allowed = [f"formulaq.{name}" for name in f"{layer} {SHARED} {MAY_IMPORT[layer]}".split()]
    for module, imported in import_graph().items():
        if within(module, f"formulaq.{layer}"):
            strays = [m for m in imported if within(m, "formulaq") and not within(m, *allowed)]
            assert strays == [], module
            assert layer.startswith("formula") or not any(within(m, "patsy") for m in imported)


def test_no_module_imports_itself_by_way_of_others():
    order = list(graphlib.TopologicalSorter(import_graph()).static_order())
    assert order[-1] == "formulaq"


def python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, check=True
    ).stdout


def test_heavy_packages_wait_until_they_are_needed():
    loaded = python("import formulaq, sys; print(*sys.modules)", PYTHONPATH=str(ROOT)).split()
    assert not {"numba", "statsmodels", "scipy.stats", "matplotlib", "dask", "sklearn"} & set(
        loaded
    )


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
