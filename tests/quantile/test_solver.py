"""The optimum against HiGHS, and the symmetries that it must have."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import formulaq as fq
from formulaq.quantile.solver import direct, fast_path
from tests.data import check_loss, highs, made_up

quiet = pytest.mark.filterwarnings("ignore::formulaq.FormulaqWarning")
COLUMNS = {
    "normal": lambda stream, n: stream.normal(size=n),
    "binary": lambda stream, n: stream.integers(2, size=n),
    "rare": lambda stream, n: np.isin(np.arange(n), stream.integers(n, size=stream.integers(1, 5))),
    "heavy": lambda stream, n: stream.standard_cauchy(n),
    "leverage": lambda stream, n: np.append(1e4, stream.normal(size=n - 1)),
}
RESPONSES = {
    "normal": lambda stream, mean: mean + stream.normal(size=len(mean)),
    "heavy": lambda stream, mean: mean + stream.standard_cauchy(len(mean)),
    "ratings": lambda stream, mean: stream.integers(1, 6, len(mean)).astype(float),
    "rounded": lambda stream, mean: np.round(mean + stream.normal(size=len(mean))),
    "censored": lambda stream, mean: np.maximum(
        mean - np.median(mean) + stream.normal(size=len(mean)), 0
    ),
    "mostly exact": lambda stream, mean: (
        mean + stream.normal(size=len(mean)) * (stream.random(len(mean)) < 0.3)
    ),
}


@st.composite
def problems(draw, sizes=(15, 300, 2500, 6000), responses=tuple(RESPONSES)):
    stream, n = np.random.default_rng(draw(st.integers(0, 2**20))), draw(st.sampled_from(sizes))
    kinds = draw(st.lists(st.sampled_from(list(COLUMNS)), min_size=1, max_size=6))
    X = np.column_stack([COLUMNS[kind](stream, n) for kind in kinds]).astype(float)
    y = RESPONSES[draw(st.sampled_from(responses))](stream, X @ stream.normal(size=len(kinds)))
    weights = draw(st.sampled_from([None, stream.lognormal(0, 1.5, n)]))
    tau = draw(st.sampled_from([0.01, 0.1, 0.25, 0.5, 0.63, 0.9, 0.99]))
    return y, X, weights, tau, stream


def with_constant(X):
    return np.c_[np.ones(len(X)), X]


@quiet
@settings(max_examples=150)
@given(problems(), st.sampled_from(["auto", "auto", "interior-point"]))
def test_objective_equals_highs_at_any_scale(problem, method):
    y, X, weights, tau, stream = problem
    units, unit = 10.0 ** stream.integers(-9, 10, X.shape[1]), 10.0 ** stream.integers(-9, 10)
    fit = fq.quantreg_arrays(
        y * unit, X * units, tau, weights=weights, cov_type="none", method=method
    )
    best, _ = highs(y, with_constant(X), tau, weights)
    own = check_loss(fit.resid.to_numpy() / unit, tau, 1.0 if weights is None else weights)
    assert not fit.status & 3
    assert_allclose([own, fit.objective / unit], best, rtol=1e-9, atol=1e-9)


@quiet
@given(problems(responses=("normal", "heavy")))
def test_estimates_follow_scale_shift_and_reparametrisation(problem):
    y, X, weights, tau, stream = problem
    k = X.shape[1]
    mixing, gamma = np.eye(k) + 0.2 * stream.uniform(-1, 1, (k, k)) / k, stream.normal(size=k)
    fit = fq.quantreg_arrays(y, X, tau, weights=weights, cov_type="none")
    other = fq.quantreg_arrays(
        -3 * y + 7 + X @ gamma, X @ mixing, 1 - tau, weights=weights, cov_type="none"
    )
    assert_allclose(other.objective, 3 * fit.objective, rtol=1e-8)
    if not fit.status:
        assert_allclose(other.resid, -3 * fit.resid, atol=1e-6)


@pytest.mark.parametrize("n", [200, 20_000])
@pytest.mark.parametrize("method", ["auto", "interior-point"])
def test_moving_an_outlier_further_out_changes_nothing(n, method):
    data, fits = made_up(n), []
    for distance in (100.0, 1e6, 1e15):
        data.loc[3, "y"] = distance
        fits.append(fq.quantreg("y ~ x + z", data, [0.25, 0.5], method=method))
    for fit in fits[1:]:
        assert_allclose(fit.params, fits[0].params, rtol=1e-12 if method == "auto" else 1e-6)
        assert_allclose(fit.bse, fits[0].bse, rtol=1e-9 if method == "auto" else 1e-3)


def test_the_band_path_finishes_large_problems_itself(monkeypatch):
    sizes, solve = [], direct.solve_directly
    monkeypatch.setattr(
        direct, "solve_directly", lambda b, *a: sizes.append(len(b)) or solve(b, *a)
    )
    data = made_up(30_000)
    fit = fq.quantreg("y ~ x + z", data, 0.3)
    assert max(sizes) < 2000
    assert_allclose(fit.params, highs(data.y, with_constant(data[["x", "z"]]), 0.3)[1], rtol=1e-9)


def test_the_interior_point_method_is_the_last_resort(monkeypatch):
    data = made_up(5000)
    expected = fq.quantreg("y ~ x + z", data)
    for module in (fast_path, direct):
        monkeypatch.setattr(module, "solve_program", lambda *_: None)
    fit = fq.quantreg("y ~ x + z", data)
    assert fit.status == 0
    assert_allclose(fit.objective, expected.objective, rtol=1e-9)


@pytest.mark.parametrize("n", [600, 6000])
def test_wide_designs_are_exact(n):
    stream = np.random.default_rng(0)
    X = stream.normal(size=(n, 70))
    y = X.sum(axis=1) + stream.standard_t(3, n)
    fit = fq.quantreg_arrays(y, X, 0.4, cov_type="none")
    assert_allclose(fit.objective, highs(y, with_constant(X), 0.4)[0], rtol=1e-10)


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ g"])
def test_a_fit_is_the_same_alone_in_a_set_and_on_any_threads(formula):
    data, taus = made_up(20_000), np.arange(5, 96) / 100
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    many = fq.quantreg(formula, data, taus, cov_type="none", n_jobs=1)
    assert_array_equal(
        fq.quantreg(formula, data, taus, cov_type="none", n_jobs=3).params, many.params
    )
    for tau in taus[::9]:
        assert_allclose(fq.quantreg(formula, data, tau).params, many.params[tau], rtol=1e-11)
    assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_blas_has_one_thread_while_a_large_fit_runs():
    seen, frame = [], made_up(6000)

    def monitor(_):
        seen.append(min(library["num_threads"] for library in threadpool_info()))

    with threadpool_limits(2):
        monitor(None)
        fq.quantreg("y ~ x", frame, options=fq.SolverOptions(monitor=monitor))
        monitor(None)
    assert seen == [2, *[1] * (len(seen) - 2), 2] and len(seen) > 2


def test_fits_in_the_users_threads_agree_and_restore_blas():
    data = made_up(400_000)
    expected = fq.quantreg("y ~ x + z", data).params
    before = [library["num_threads"] for library in threadpool_info()]
    with ThreadPoolExecutor(4) as pool:
        for fit in pool.map(lambda _: fq.quantreg("y ~ x + z", data), range(6)):
            assert_array_equal(fit.params, expected)
    assert [library["num_threads"] for library in threadpool_info()] == before


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_can_fit():
    data = made_up(400_000)
    expected = fq.quantreg("y ~ x + z", data).params
    child = os.fork()
    if not child:
        signal.alarm(60)
        os._exit(0 if fq.quantreg("y ~ x + z", data).params.equals(expected) else 1)
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_ctrl_c_stops_a_long_fit_and_its_threads():

    script = """
import formulaq as fq, threading, time
from tests.data import made_up
data = made_up(200_000)
fq.quantreg("y ~ x", data, cov_type="bootstrap", n_boot=2)
try:
    print("fitting", flush=True)
    fq.quantreg("y ~ x + z", data, cov_type="bootstrap", n_boot=1_000_000)
except KeyboardInterrupt:
    for thread in set(threading.enumerate()) - {threading.current_thread()}:
        thread.join()
    print("stopped")
"""
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, text=True
    ) as child:
        watchdog = threading.Timer(120, child.kill)
        watchdog.start()
        assert child.stdout.readline() == "fitting\n"
        time.sleep(0.7)
        child.send_signal(signal.SIGINT)
        assert child.stdout.read() == "stopped\n"
        watchdog.cancel()
