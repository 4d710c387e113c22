"""The user's process and machine: left as they were found, and respected."""

import io
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import formulaq as fq
from formulaq import _machine


def run(script, **environment):
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, env=os.environ | environment
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def blas_threads():
    return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}


def test_overlapping_fits_leave_blas_as_it_was(frame):
    inside, first_is_out = threading.Barrier(2, timeout=60), threading.Event()
    first_is_in = threading.Event()

    def fit(is_first):
        def listener(record):
            if record.stage == "done":
                first_is_in.set()
                inside.wait()
                assert is_first or first_is_out.wait(60)

        assert is_first or first_is_in.wait(60)
        fq.quantreg("y ~ x", frame, options=fq.SolverOptions(monitor=listener))
        first_is_out.set()

    before = blas_threads()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(fit, [True, False]))
        assert blas_threads() == before
        with threadpool_limits(3, "blas"):
            assert blas_threads() == {3}


KERNEL = """
from formulaq._jit import kernel
@kernel
def twice(x):
    return 2 * x
"""


def test_a_damaged_or_unwritable_cache_costs_a_compilation(tmp_path):
    (tmp_path / "own.py").write_text(KERNEL)
    call = f"import sys; sys.path.append({str(tmp_path)!r}); import own; print(own.twice(4))"
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    full_disk = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0)); "
    assert run(full_disk + call, **cache) == run(call, **cache) == "8\n"
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(b"")
    assert run(call, **cache) == "8\n"
    assert index.stat().st_size


class Logger:
    def write(self, text):
        pass


@pytest.mark.parametrize("stream", [Logger(), None])
@pytest.mark.parametrize("progress", [None, True])
def test_the_bootstrap_runs_with_an_odd_stderr(frame, monkeypatch, stream, progress):
    monkeypatch.setattr(sys, "stderr", stream)
    fit = fq.quantreg("y ~ x", frame, cov_type="bootstrap", n_boot=50, progress=progress, seed=0)
    assert fit.bse.notna().all()


@pytest.mark.parametrize("encoding", ["cp1250", "ascii"])
def test_summaries_print_in_any_encoding(frame, monkeypatch, encoding):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding, write_through=True))
    fits = fq.quantreg("y ~ Λ", frame.rename(columns={"x": "Λ"}), [0.25, 0.5])
    print(fits.summary(), fits[0.5].summary())
    print(fq.robust_cov(frame[["x", "z"]]).summary())
    assert b"Pseudo R2" in sys.stdout.buffer.getvalue()


@pytest.mark.parametrize(
    "files",
    [
        {"job/memory.max": "1000000", "job/cpu.max": "50000 100000", "job/step/cpu.max": "max 1"},
        {
            "memory/job/step/memory.limit_in_bytes": "1000000",
            "cpu/cpu.cfs_quota_us": "100000",
            "cpu/cpu.cfs_period_us": "100000",
        },
    ],
)
def test_a_containers_limits_are_respected(tmp_path, monkeypatch, files):
    membership = "0::/job/step\n4:memory:/job/step\n3:cpu,cpuacct:/elsewhere"
    for name, content in {**files, "membership": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    monkeypatch.setattr(_machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(_machine, "_cpu_quotas", _machine._cpu_quotas.__wrapped__)
    assert (_machine.cores(), _machine.memory()) == (1, 1_000_000)


ABSURD = """
import resource
import formulaq as fq
from tests.data import made_up
data = made_up(400)
fq.quantreg("y ~ bs(x, 4)", data)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28, used + 2**28))
terms = '''bs(x, df=1000000); ns(x, 1e6); bs(x, degree=10^6); cr(x, df=10**6); cut(x, 1e9);
    te(cr(x, 90), cr(z, 90)); poly(x, z, w, y, degree=50); I(x %in% 1:10000000000);
    I(x %in% seq(0, 1, 1e-12)); I(x %in% rep(1, 1e10)); I(x %in% seq_len(1e10));
    I(x %in% range(10**10)); I(x %in% ([1] * 10**10))'''
calls = [{"formula": f"y ~ {term}"} for term in terms.split(";")]
for call in [*calls, {"formula": "y ~ x", "cov_type": "bootstrap", "n_boot": 10**10}]:
    try:
        fq.quantreg(data=data, **call)
    except fq.FormulaqError as error:
        assert "the limit" in str(error), error
    else:
        raise AssertionError(call)
print(len(calls))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_each_limit_refuses_before_it_allocates():
    assert run(ABSURD) == "13\n"
