"""Coverage of 95% intervals for a slope, how often a fit warns, and the equal-slopes test's size.

python -m tests.simulations.quantiles [robust | further | methods | hard] [replications]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import formulaq as fq
from tests.benchmarks.timing import show
from tests.simulations.designs import draw

TAUS = (0.1, 0.5, 0.9)
BOOTSTRAP = {"cov_type": "bootstrap", "n_boot": 200}
METHODS = {
    **{name: {"cov_type": name} for name in ("robust", "iid", "kernel", "hks", "hac", "rank")},
    "cluster": {"cov_type": "cluster"},
    "xy": BOOTSTRAP,
    "weighted": BOOTSTRAP | {"boot_method": "weighted"},
    "wild": BOOTSTRAP | {"boot_method": "wild"},
}
WITH_CLUSTERS = ("robust", "cluster", "xy", "weighted")
DESIGNS = (
    "normal; t(3); skewed; unequal spread; 10 terms; lognormal weights; dummy on a fifth; rounded; "
    "50 clusters; groups of 50"
)
FURTHER = (
    "cauchy; uniform; proportional spread; long-tailed x; 30 terms; decaying weights; "
    "kernel weights; wider dummy on 40 rows; skewed, unequal spread, mild weights; "
    "skewed, 10 terms, rounded; 15 clusters; 10 treated clusters; "
    "unequal spread, lognormal weights, 50 clusters; t(3), unequal spread, groups of 100; "
    "groups of 50, lognormal weights"
)
COMPARED = ("iid", "kernel", "hks", "hac", "cluster", "xy")
HARD = [
    ("normal", 50, TAUS),
    ("normal", 500, (0.99,)),
    ("normal", 2000, (0.99,)),
    ("groups of 10", 200, (0.5,)),
    ("2 treated clusters", 500, (0.5,)),
]


def applies(method, design):
    if "clusters" in design:
        return method in WITH_CLUSTERS
    return method != "cluster" and not (method == "rank" and "groups" in design)


def replicate(design, n, taus, methods, quick, number):
    """For each method and tau: the estimate's error, the limits about the truth, whether there
    was a warning, and the p-value of equal slopes."""
    warnings.simplefilter("ignore", fq.FormulaqWarning)
    arguments, weights, cluster, slope = draw(design, n, number)
    fitted = fq.quantreg(*arguments, taus, weights=weights, cov_type="none", n_jobs=1)
    outcomes = []
    for method in methods:
        keywords = METHODS[method] | ({"seed": number} if "n_boot" in METHODS[method] else {})
        keywords |= {"n_boot": 60, "boot_interval": "t"} if quick and "seed" in keywords else {}
        fits = fitted.with_cov(**keywords, cluster=cluster if method in WITH_CLUSTERS else None)
        table = fits.tidy().query("term == 'x'")[["estimate", "lower", "upper"]]
        errors = table.to_numpy().T - slope(np.array(taus))
        warned = [bool(status & ~fq.Status.NOT_UNIQUE) for status in fits.status]
        pvalue = fits.test_equal_slopes().pvalue if methods == ["robust"] else np.nan
        outcomes.append([*errors, warned, [pvalue] * len(taus)])
    return outcomes


def simulate(pool, replications, design, n, taus, methods, quick=False):
    """Each measure as methods x taus."""
    runs = pool.map(
        partial(replicate, design, n, taus, methods, quick), range(replications), chunksize=20
    )
    error, lower, upper, warned, pvalue = np.moveaxis(np.array(list(runs)), 2, 0)
    covered = (lower <= 0) & (upper >= 0)
    return {
        "covers": 100 * covered.mean(axis=0),
        "warns": 100 * warned.mean(axis=0),
        "either": 100 * (covered | (warned > 0)).mean(axis=0),
        "width": (upper - lower).mean(axis=0) / (2 * np.quantile(np.abs(error), 0.95, axis=0)),
        "rejects": 100 * (pvalue < 0.05).mean(axis=0),
    }


def joined(values, decimals=1):
    return " / ".join(f"{value:.{decimals}f}" for value in values)


def robust(run, designs):
    def row(design):
        found = [run(design, n, TAUS, ["robust"]) for n in (500, 2000)]
        equal = not any(word in design for word in ("spread", "wider"))
        return [
            design,
            *(joined(one["covers"][0]) for one in found),
            f"{max(one['width'].max() for one in found):.2f}",
            f"{max(one['warns'].max() for one in found):.1f}",
            joined(one["rejects"][0, 0] for one in found) if equal else "",
        ]

    header = ["design", "n = 500", "n = 2,000", "widest", "warns", "equal slopes rejected"]
    show(header, map(row, designs.split("; ")))


def methods(run):
    def row(design):
        chosen = [m for m in COMPARED if applies(m, design) or m not in WITH_CLUSTERS]
        slow = "groups" in design or "clusters" in design
        chosen = [m for m in chosen if not (m == "xy" and slow)]
        covers = dict(zip(chosen, run(design, 500, (0.1,), chosen)["covers"]))
        return [design, *(joined(covers[m], 0) if m in covers else "" for m in COMPARED)]

    show(["n = 500, tau 0.1", *COMPARED], map(row, [*DESIGNS.split("; "), "autocorrelated"]))


def hard(run):
    def row(case):
        design, n, taus = case
        chosen = [method for method in METHODS if applies(method, design)]
        either = dict(zip(chosen, run(design, n, taus, chosen, quick=True)["either"].min(axis=1)))
        cells = (f"{either[m]:.1f}" if m in either else "" for m in METHODS)
        return [f"{design}, n = {n:,}, tau {joined(taus, 2)}", *cells]

    show(["covers or warns, at the worst tau", *METHODS], map(row, HARD))


PARTS = {
    "robust": partial(robust, designs=DESIGNS),
    "further": partial(robust, designs=FURTHER),
    "methods": methods,
    "hard": hard,
}


def main(part=None, replications=1000):
    with ProcessPoolExecutor() as pool:
        for name in [part] if part else PARTS:
            PARTS[name](partial(simulate, pool, int(replications)))


if __name__ == "__main__":
    main(*sys.argv[1:])
