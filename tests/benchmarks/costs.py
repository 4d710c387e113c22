"""Designs, inference, scaling, memory and start-up."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from functools import partial

import numpy as np
import patsy

import formulaq as fq
from formulaq._threads import own_threads
from formulaq.formula.design.opening import open_design
from tests.benchmarks import workloads
from tests.benchmarks.timing import show, timed

ENGEL = "from statsmodels.datasets import engel; data = engel.load_pandas().data; "
OURS = "import formulaq as fq; print(fq.quantreg('foodexp ~ income', data, [.1, .5, .9]).summary())"
THEIRS = (
    "import statsmodels.formula.api as smf; model = smf.quantreg('foodexp ~ income', data); "
    "[print(model.fit(tau).summary()) for tau in (.1, .5, .9)]"
)


def seconds(function):
    return timed(function)[0]


def peak_bytes(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def design(formula, data):
    with own_threads():
        return open_design(formula, data, {})


def designs():
    data, formula = workloads.flights(), workloads.WORKLOADS["flights"].formula
    ratio = seconds(lambda: patsy.dmatrices(formula, data)) / seconds(lambda: design(formula, data))
    yield ["design of flights: patsy's time over ours", f"{ratio:.0f}", "at least 20"]
    data = workloads.synthetic(1_000_000, 20)
    values = data.to_numpy(copy=True)
    ratio = seconds(lambda: design(workloads.additive(20), data)) / seconds(lambda: np.copy(values))
    yield ["design of 1,000,000 x 19: time over one copy's", f"{ratio:.2f}", "at most 2"]


def scaling():
    formula, data = workloads.additive(20), workloads.synthetic(1_000_000, 20)

    def fit(tau=0.5, **keywords):
        return lambda: fq.quantreg(formula, data, tau, **{"cov_type": "none", **keywords}).bse

    large = seconds(fit())
    yield [
        "large fit: time that iid inference adds",
        f"{seconds(fit(cov_type='iid')) / large - 1:.0%}",
        "at most 50%",
    ]
    added = seconds(fit(cov_type="robust")) / large - 1
    yield ["large fit: time that robust inference adds", f"{added:.0%}", "at most 60%"]
    y, X = data["y"].to_numpy(), data.assign(y=1.0).to_numpy()
    ratio = large / seconds(lambda: np.linalg.lstsq(X, y))
    yield ["large fit: time over least squares by np.linalg.lstsq", f"{ratio:.2f}", "under 1"]
    for name, run in [
        ("99 taus", fit(np.arange(1, 100) / 100, cov_type="iid")),
        ("100 draws", fit(cov_type="bootstrap", n_boot=100)),
    ]:
        yield [
            f"large fit, {name}: peak memory over the design",
            f"{peak_bytes(run) / 160e6:.2f}",
            "not multiplied",
        ]
    data = workloads.synthetic(10_000_000, 20)
    yield [
        "10,000,000 x 20: time over the large fit's",
        f"{seconds(fit()) / large:.1f}",
        "at most 12",
    ]
    yield [
        "10,000,000 x 20: peak memory over the design",
        f"{peak_bytes(fit()) / 1600e6:.2f}",
        "at most 1.5",
    ]


def effects():
    data = workloads.panel(1_000_000, 50_000)

    def fit():
        return fq.quantreg(workloads.additive(6) + " | firm", data, cluster="firm")

    measured = f"{peak_bytes(fit) / 1e9:.2f} GB, {seconds(fit):.1f} s"
    yield ["1,000,000 rows in 50,000 groups, clustered: peak memory", measured, "under 2 GB"]


def crossed():
    times = []
    for n in (100_000, 1_000_000):
        data = workloads.workers(n, n // 20, n // 200)
        fit = partial(fq.quantreg, "y ~ x | worker + firm", data, cov_type="none")
        with warnings.catch_warnings(action="ignore"):
            times.append(seconds(fit))
    yield ["1,000,000 rows, 50,000 x 5,000 levels: time", f"{times[1]:.0f} s", ""]
    yield ["the same: time over that at a tenth of each size", f"{times[1] / times[0]:.0f}", ""]
    with warnings.catch_warnings(action="ignore"):
        peak = peak_bytes(partial(fit, cov_type="robust", cluster="firm"))
    yield ["the same, with clustered errors: peak memory", f"{peak / 1e9:.2f} GB", "under 4 GB"]


def joint_tests():
    data, taus = workloads.synthetic(20_000, 10), np.arange(1, 100) / 100
    with warnings.catch_warnings(action="ignore"):
        fits = [fq.quantreg(workloads.additive(10), data, taus, cov_type=c) for c in ("hac", "hks")]
    hac, hks = (seconds(one.test_equal_slopes) for one in fits)
    yield ["equal slopes at 99 taus, 20,000 x 10: hac and hks", f"{hac:.1f} s and {hks:.1f} s", ""]


def start_up():
    def script(code, **environment):
        command = [sys.executable, "-c", ENGEL + code]
        return subprocess.run(
            command, env=os.environ | environment, check=True, capture_output=True
        )

    def uncached():
        with tempfile.TemporaryDirectory() as empty:
            script(OURS, NUMBA_CACHE_DIR=empty)

    ours, theirs = seconds(lambda: script(OURS)), seconds(lambda: script(THEIRS))
    measured = f"{ours / theirs:.2f} ({ours:.2f} s and {theirs:.2f} s)"
    yield ["Engel script, whole process: time over statsmodels'", measured, "at most 1"]
    yield [
        "the same script's first run, which compiles",
        f"{seconds(uncached):.1f} s",
        "under 10 s",
    ]


def vectors():
    """The kernels whose compiled loops hold vector arithmetic, read from a fresh compilation."""
    script = """
import re, formulaq as fq
from formulaq.quantile.solver import pivot_kernel as a, row_kernels as b
from formulaq.rows import product_kernels as c
from tests.benchmarks.workloads import additive, synthetic
fq.quantreg(additive(10), synthetic(20_000, 10))
hot = [a.pivot, a._combine, a._exchange, b.split_rows, b.check_rows, c.whiten, c.gram]
code = ["".join(kernel.inspect_llvm().values()) for kernel in hot]
print(sum(bool(re.search(r"fmul [a-z ]*<\\d+ x double>", text)) for text in code), "of", len(hot))
"""
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"NUMBA_CACHE_DIR": empty}
        found = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    yield ["hot kernels with vector arithmetic", found.strip(), "all"]


def main(names):
    parts = [
        part
        for part in (designs, scaling, effects, crossed, joint_tests, start_up, vectors)
        if not names or part.__name__ in names
    ]
    show(["what", "measured", "target"], (row for part in parts for row in part()))
