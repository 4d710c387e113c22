"""One way to time, for every contender: the median of repeats, after a call that warms up."""

import json
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

SECONDS_FOR_REPEATS = 2.0


def timed(function):
    """Seconds for one call, and its result. A call slower than 10 s is not repeated."""
    times = []
    while len(times) < 4 or (sum(times[1:]) < SECONDS_FOR_REPEATS and len(times) < 200):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
        if times[0] > 10:
            return times[0], result
    return statistics.median(times[1:]), result


def in_r(data, job):
    """Run peers.R on `data`. Numbers travel in binary, so that R sees exactly the same ones."""
    with tempfile.TemporaryDirectory() as folder:
        kinds = {}
        for position, (name, column) in enumerate(data.items()):
            path = Path(folder, str(position))
            kinds[name] = "number" if column.dtype.kind in "ifu" else "text"
            if kinds[name] == "number":
                column.to_numpy(np.float64).tofile(path)
            else:
                path.write_text("\n".join(column) + "\n")
        Path(folder, "job.json").write_text(json.dumps({**job, "kinds": kinds, "n": len(data)}))
        script = Path(__file__).with_name("peers.R")
        subprocess.run(["Rscript", str(script), folder], check=True, stdout=subprocess.DEVNULL)
        return json.loads(Path(folder, "answer.json").read_text())


def show(header, rows):
    """A Markdown table, each row as soon as it is measured."""
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
