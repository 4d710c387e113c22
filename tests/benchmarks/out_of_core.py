"""Three quantiles of 50,000,000 rows x 10 columns from Parquet, on two workers of 1 GB each.

Writes about 3 GB to a temporary folder. Give another number of rows as the argument.
"""

import tempfile
import threading
import time
from unittest import mock

import dask
import dask.dataframe as dd
import psutil
from distributed import Client, LocalCluster

import formulaq as fq
from formulaq.formula.design import partitioned as surveys
from formulaq.rows import partitioned as passes
from tests.benchmarks.timing import show
from tests.benchmarks.workloads import additive, synthetic

ROWS_IN_A_FILE = 500_000


def write(folder, number):
    synthetic(ROWS_IN_A_FILE, 10, part=number).to_parquet(f"{folder}/{number:05}.parquet")


def watch_memory(peaks, done):
    client = psutil.Process()
    while not done.wait(0.05):
        peaks["client"] = max(peaks["client"], client.memory_info().rss)
        peaks["worker"] = max(peaks["worker"], *(p.memory_info().rss for p in client.children()))


def main(arguments):
    n = int(arguments[0]) if arguments else 50_000_000
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1GB", **local) as cluster,
        Client(cluster),
    ):
        dask.compute([dask.delayed(write)(folder, number) for number in range(n // ROWS_IN_A_FILE)])
        data = dd.read_parquet(folder)
        fq.quantreg(additive(10), data.partitions[:4])  # loads the kernels in the workers
        start = time.perf_counter()
        data.sum().compute()
        scan = time.perf_counter() - start

        peaks, done = {"client": 0, "worker": 0}, threading.Event()
        watcher = threading.Thread(target=watch_memory, args=(peaks, done))
        watcher.start()
        counter = mock.Mock(side_effect=passes.reduce_partitions)
        start = time.perf_counter()
        try:
            with (
                mock.patch.object(passes, "reduce_partitions", counter),
                mock.patch.object(surveys, "reduce_partitions", counter),
            ):
                fits = fq.quantreg(additive(10), data, [0.1, 0.5, 0.9])
        finally:
            seconds = time.perf_counter() - start
            done.set()
            watcher.join()
    assert not any(status & 31 for status in fits.status)
    rows = [
        ["passes, with iid errors", str(counter.call_count), "at most 8"],
        ["time", f"{seconds:.0f} s", ""],
        ["time over one plain scan's", f"{seconds / scan:.1f} (the scan took {scan:.1f} s)", ""],
        *(
            [f"peak memory of the {who}", f"{peak / 1e9:.2f} GB", "under 1 GB"]
            for who, peak in peaks.items()
        ),
    ]
    show([f"{n:,} rows", "measured", "target"], rows)
