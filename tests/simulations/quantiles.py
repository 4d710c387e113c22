"""Coverage of 95% intervals for a slope, and the size of the equal-slopes test.

python -m tests.simulations.quantiles [replications] [methods]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product

import numpy as np
from scipy import signal, stats

import formulaq as fq
from tests.benchmarks.timing import show

TAUS, SIZES = [0.1, 0.5], [200, 2000]
DESIGNS = ["iid", "heteroskedastic", "clustered", "autocorrelated"]
BOOTSTRAP = {"cov_type": "bootstrap", "n_boot": 200}
METHODS = {
    "iid": {"cov_type": "iid"},
    "rank": {"cov_type": "rank"},
    "kernel": {"cov_type": "kernel"},
    "hks": {"cov_type": "hks"},
    "xy bootstrap": BOOTSTRAP,
    "weighted bootstrap": BOOTSTRAP | {"boot_method": "weighted"},
    "wild bootstrap": BOOTSTRAP | {"boot_method": "wild"},
    "cluster": {"cluster": "block"},
    "cluster bootstrap": BOOTSTRAP | {"cluster": "block"},
    "hac": {"cov_type": "hac"},
}


def draw(design, n, stream):
    """Rows, and the true slope at each tau. A block is ten consecutive rows."""
    block = np.arange(n) // 10

    def normal():
        if design == "clustered":
            return (stream.normal(size=n) + stream.normal(size=n // 10)[block]) / np.sqrt(2)
        if design == "autocorrelated":
            return signal.lfilter([0.8], [1, -0.6], stream.normal(size=n + 50))[50:]
        return stream.normal(size=n)

    x, errors, growth = normal(), normal(), 0.0
    if design == "heteroskedastic":
        x, growth = stream.exponential(size=n), 1.0
    data = {"y": 1 + x + (1 + growth * x) * errors, "x": x, "block": block}
    return data, 1 + growth * stats.norm.ppf(TAUS)


def replicate(design, n, methods, number):
    """For each method: whether each tau's interval covers, and whether the test rejects."""
    warnings.simplefilter("ignore", fq.FormulaqWarning)
    data, truth = draw(design, n, np.random.default_rng([DESIGNS.index(design), n, number]))
    fitted, outcomes = fq.quantreg("y ~ x", data, TAUS, cov_type="none", n_jobs=1), []
    for keywords in map(METHODS.get, methods):
        fits = fitted.with_cov(**keywords, **({"seed": number} if "n_boot" in keywords else {}))
        lower, upper = fits.conf_int().xs("x", level="term").to_numpy().T
        try:
            rejects = fits.test_equal_slopes().pvalue < 0.05
        except fq.UnavailableError:
            rejects = np.nan
        outcomes.append([*((lower <= truth) & (truth <= upper)), rejects])
    return outcomes


def main(replications=1000, *methods):
    methods, shares = methods or list(METHODS), {}
    with ProcessPoolExecutor() as pool:
        for design, n in product(DESIGNS, SIZES):
            runs = pool.map(
                partial(replicate, design, n, methods), range(int(replications)), chunksize=10
            )
            shares[design, n] = 100 * np.ma.masked_invalid(list(runs)).mean(axis=0).filled(np.nan)

    def rows(cell, columns):
        return (
            [method, *(cell(at, *column) for column in columns)]
            for at, method in enumerate(methods)
        )

    def coverage(at, design, n):
        return " / ".join(f"{share:.1f}" for share in shares[design, n][at, :2])

    def size(at, design):
        return " / ".join(f"{shares[design, n][at, 2]:.1f}" for n in SIZES).replace("nan", "-")

    for n in SIZES[::-1]:
        show([f"n = {n:,}", *DESIGNS], rows(coverage, [(design, n) for design in DESIGNS]))
    equal = [design for design in DESIGNS if design != "heteroskedastic"]
    show(["rejections", *equal], rows(size, [(design,) for design in equal]))


if __name__ == "__main__":
    main(*sys.argv[1:])
