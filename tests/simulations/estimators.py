"""The coverage of the further estimators: python -m tests.simulations.estimators [parts]"""

import sys
import warnings

import numpy as np
import pandas as pd

import formulaq as fq
from tests.benchmarks.timing import show

REPLICATIONS = 1000


def confounded(stream, n=250, p=150):
    """x1 to x3 drive the treatment, whose effect is 0.5, and move y too little to be selected."""
    X = stream.normal(size=(n, p))
    d = X[:, :3].sum(axis=1) + stream.normal(size=n)
    y = 0.5 * d + 0.4 * X[:, :3].sum(axis=1) + 2 * X[:, 3] + stream.standard_t(5, n)
    return pd.DataFrame(X, columns=[f"x{j + 1}" for j in range(p)]).assign(d=d, y=y)


def covers(fit, term, truth):
    """For each of its quantiles."""
    table = fit.tidy().query("term == @term")
    return ((table.lower <= truth) & (truth <= table.upper)).tolist()


def rates(replicate, count=REPLICATIONS):
    with warnings.catch_warnings(action="ignore", category=fq.FormulaqWarning):
        found = [replicate(np.random.default_rng([1, number])) for number in range(count)]
    return [f"{100 * share:.1f}" for share in np.mean(found, axis=0)]


def selection():
    def replicate(stream):
        data, found = confounded(stream), []
        for fit in fq.quantreg("y ~ .", data, [0.25, 0.5], penalty=fq.Lasso(exempt="d")):
            plain = fq.quantreg(
                " + ".join(["y ~ d", *fit.selected]), data, fit.tau, cov_type="robust"
            )
            found += covers(fit.post_selection(), "d", 0.5) + covers(plain, "d", 0.5)
        return found

    show(["double, tau 0.25", "single", "double, tau 0.5", "single"], [rates(replicate)])


if __name__ == "__main__":
    for part in (selection,):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
