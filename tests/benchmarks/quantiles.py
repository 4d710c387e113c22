"""Formula to coefficients, beside R's quantreg and conquer, pyqreg2 and statsmodels."""

import warnings

import numpy as np
import patsy
import statsmodels.api as sm
from pyqreg import QuantReg

import formulaq as fq
from tests.benchmarks.timing import in_r, show, timed
from tests.benchmarks.workloads import WORKLOADS

# Neither absorbs effects or has a bootstrap, and a thousand dense dummies would take minutes.
R_ONLY = ("boot", "effects")


def python_peer(solve, workload, data):
    def run():
        y, X = patsy.dmatrices(workload.formula, data, patsy.EvalEnvironment([{"log": np.log}]))
        y, X = np.ravel(y), np.asarray(X)
        return y, X, [solve(y, X, tau) for tau in workload.taus]

    with warnings.catch_warnings(action="ignore"):
        seconds, (y, X, betas) = timed(run)
    residuals = [y - X @ beta for beta in betas]
    loss = sum(r @ (tau - (r < 0)) for r, tau in zip(residuals, workload.taus))
    return {"seconds": seconds, "objective": loss}


def by_pyqreg(y, X, tau):
    model = QuantReg(y, X)  # its own choice of method, without the covariance that fit() adds
    return (
        model.fit_ipm(tau)
        if len(y) < 100_000
        else model.fit_preproc_ipm(tau, np.random.default_rng(1))
    )


def by_statsmodels(y, X, tau):
    return sm.QuantReg(y, X).fit(tau).params


def measure(name):
    workload = WORKLOADS[name]
    data = workload.data()

    def ours():
        fits = fq.quantreg(workload.formula, data, workload.taus, **workload.keywords)
        return fits, fits.params

    seconds, (fits, _) = timed(ours)
    objective = fits.objective.sum()
    methods = workload.r_methods + ([] if name in R_ONLY else ["conquer"])
    peers = in_r(data, {"formula": workload.formula, "taus": workload.taus, "methods": methods})
    if name not in R_ONLY:
        peers["pyqreg2"] = python_peer(by_pyqreg, workload, data)
        peers["statsmodels"] = python_peer(by_statsmodels, workload, data)
    excess = {k: v["objective"] / objective - 1 for k, v in peers.items() if "error" not in v}
    if min(excess.values()) < -1e-9:
        raise AssertionError(f"{name}: a peer found a lower objective: {excess}")
    exact = [method for method in workload.r_methods if excess.get(method, 1) <= 1e-9]
    best = min(exact, key=lambda method: peers[method]["seconds"])

    def cell(peer):
        if peer not in excess:
            return "failed" if peer in peers else ""
        loss = f" (+{excess[peer]:.0e})" if excess[peer] > 1e-9 else ""
        return f"{peers[peer]['seconds'] / seconds:.1f}{loss}"

    others = ", ".join(f"{m} {cell(m)}" for m in workload.r_methods if m != best)
    fastest = f"{best}, {peers[best]['seconds']:.3g}"
    row = [name, f"{seconds:.3g}", fastest, f"**{cell(best)}**", f"{workload.target:g}", others]
    return [*row, *map(cell, ("pyqreg2", "statsmodels", "conquer"))]


def main(names):
    header = ["workload", "formulaq, s", "R's fastest exact, s", "ratio", "target", "R's others"]
    show([*header, "pyqreg2", "statsmodels", "conquer"], map(measure, names or WORKLOADS))
