"""Results travel, and those stored by any release still open."""

import copy
import io
import json
import pickle
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_index_equal

import formulaq as fq
from formulaq.storage.plain import FORMAT_VERSION
from tests.data import made_up
from tests.stored.make import answers, results

pytestmark = pytest.mark.filterwarnings("ignore::formulaq.FormulaqWarning")


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_format_opens_whole(version):
    path = Path(__file__).with_name(f"format_{version}.pickle")
    expected = json.loads(path.with_suffix(".json").read_text())
    for name, result in pickle.loads(path.read_bytes()).items():
        assert_allclose(answers(result), expected[name], rtol=1e-8, atol=1e-12, err_msg=name)
        shown = result[0.1] if isinstance(result, fq.LassoPath) else result
        assert isinstance(result, fq.TTest) or "Observations" in shown.summary().as_text()


def test_a_new_process_gives_the_same_answers(tmp_path):
    made = results()
    joblib.dump(made, tmp_path / "fits")
    script = (
        "import joblib, json, sys; from tests.stored.make import answers; "
        "print(json.dumps({k: answers(v) for k, v in joblib.load(sys.argv[1]).items()}))"
    )
    printed = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "fits"], capture_output=True, check=True
    )
    for name, values in json.loads(printed.stdout).items():
        assert_allclose(values, answers(made[name]), rtol=1e-12, atol=1e-14)


def test_results_come_back_from_joblib_workers(frame):
    fits = joblib.Parallel(2)(
        joblib.delayed(fq.quantreg)("y ~ log(x) + g", frame, t) for t in (0.2, 0.8)
    )
    assert_allclose(fits[1].predict(frame), fq.quantreg("y ~ log(x) + g", frame, 0.8).fittedvalues)


def test_a_pickle_names_no_private_module_and_no_class_of_pandas_or_patsy():
    made, imported = results(), set()
    fits = made["set"]
    others = [fits.get_prediction(), fits.summary(), fits.test_equal_slopes(), fits[0.5].status]
    made = [made, others, fits.model, [getattr(fq, name) for name in fq.__all__]]

    class Watcher(pickle.Unpickler):
        def find_class(self, module, name):
            imported.add(module)
            return super().find_class(module, name)

    Watcher(io.BytesIO(pickle.dumps(made))).load()
    assert {m for m in imported if not m.startswith("numpy")} <= {
        "formulaq",
        "datetime",
        "builtins",
    }


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"r{i}" for i in range(400)], name="id"),
        pd.MultiIndex.from_product([range(20), list("abcdefghijklmnopqrst")], names=["i", "t"]),
        pd.period_range("2000-01", periods=400, freq="M"),
        pd.date_range("2000", periods=400, tz="Europe/Paris"),
        pd.CategoricalIndex(["b", "a"] * 200, ["b", "a"], ordered=True),
        pd.interval_range(0, 400),
        pd.Index([None, *range(399)], dtype="Int64"),
    ],
    ids=lambda index: type(index).__name__,
)
def test_any_index_survives(frame, index):
    fit = fq.quantreg("y ~ band", frame.assign(band=pd.cut(frame.x, 3)).set_axis(index), [0.5])
    loaded = pickle.loads(pickle.dumps(fit))
    assert_index_equal(loaded.resid.index, index, exact=True)
    assert_frame_equal(loaded.resid, fit.resid)


@pytest.mark.parametrize(
    "estimate",
    [
        lambda data: fq.quantreg(
            "y ~ bs(x, df=4) + g", data, [0.3, 0.6], weights="w", cluster="firm"
        ),
        lambda data: fq.robust_cov(
            data, method=fq.WeightFunctions(lambda r: 9 / (4 + r * r), lambda r: 1 / (1 + r))
        ),
    ],
)
def test_without_its_data_a_result_is_small_and_still_reports(estimate):
    sizes = []
    for n in (1000, 30_000):
        result = estimate(made_up(n))
        whole, text = copy.deepcopy(result), result.summary().as_text()
        result.remove_data()
        sizes.append(len(pickle.dumps(result)))
        assert pickle.loads(pickle.dumps(result)).summary().as_text() == text
        assert len(whole.resid) == n
    assert sizes[1] < sizes[0] + 50
    with pytest.raises(fq.UnavailableError, match="remove_data"):
        _ = result.resid


def test_a_function_that_cannot_be_stored_is_named(frame):
    squash = lambda values: np.tanh(values)  # noqa: E731, F841
    with pytest.raises(fq.StorageError, match="'squash'"):
        pickle.dumps(fq.quantreg("y ~ squash(z)", frame))


def test_a_function_that_is_gone_stops_only_prediction(frame, monkeypatch):
    def vanishing(values):
        return values**2

    vanishing.__module__, vanishing.__qualname__ = "tests.data", "vanishing"
    monkeypatch.setattr("tests.data.vanishing", vanishing, raising=False)
    stored = pickle.dumps(fq.quantreg("y ~ vanishing(z)", frame))
    monkeypatch.undo()
    fit = pickle.loads(stored)
    assert len(fit.resid) == 400
    with pytest.raises(fq.StorageError, match="'vanishing'"):
        fit.predict(frame)


def test_a_newer_format_is_refused_plainly(frame):
    state = fq.robust_cov(frame).__getstate__() | {"format_version": FORMAT_VERSION + 1}
    with pytest.raises(fq.StorageError, match="Upgrade"):
        object.__new__(fq.RobustCovariance).__setstate__(state)


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("quantile.api", "quantreg"),
        ("quantile.api", "quantreg_arrays"),
        ("quantile.nested", "anova"),
        ("covariance.api", "robust_cov"),
    ],
)
def test_a_function_pickled_by_its_old_path_opens_in_a_new_process(module, name):
    script = (
        f"import pickle; found = pickle.loads(b'cformulaq.{module}\\n{name}\\n.'); "
        f"import formulaq; print(found is formulaq.{name})"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "True\n"


def keys(state):
    """Those of the schema, leaving out the dicts whose keys come from the user."""
    if isinstance(state, list):
        return set().union(*map(keys, state))
    if not isinstance(state, dict) or "__formulaq__" in state:
        return set()
    users = ["memory", "levels", "imports", "values", "sides", "keywords", "null_objectives"]
    users += ["facts", "limits"]
    own = {key for key in state if " " not in key}  # the others are phrases for a summary
    return own.union(*(keys(value) for key, value in state.items() if key not in users))


def test_the_manual_names_every_key_of_the_schema():
    made = results()
    del made["t test"]  # which is its public fields
    stored = [*made.values(), made["set"].get_prediction(), made["set"].summary()]
    page = (Path(__file__).parents[2] / "docs" / "storage.md").read_text(encoding="utf-8")
    found = set().union(*(keys(one.__getstate__()) for one in stored))
    assert {"coordinates", "bread", "ellipsoid", "prediction"} < found
    assert [key for key in found if f"`{key}`" not in page] == []


def test_a_loaded_fit_keeps_the_options_that_other_inference_needs(frame):
    options = fq.SolverOptions(tol=1e-3, sigma=0.9, epsilon=1e-2)
    fit = fq.quantreg("y ~ x", frame, method="interior-point", options=options)
    loaded = pickle.loads(pickle.dumps(fit))
    assert_allclose(loaded.with_cov("hks").bse, fit.with_cov("hks").bse, rtol=1e-9)
    assert loaded._model.options == options
