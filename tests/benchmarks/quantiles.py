"""Formula to coefficients, beside R's quantreg and conquer, pyqreg2 and statsmodels."""

import re
import warnings

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm
from pyqreg import QuantReg
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import formulaq as fq
from tests.benchmarks.timing import in_r, show, timed
from tests.benchmarks.workloads import CORNERS, WORKLOADS

# The others have no sparse designs and no bootstrap, and a loop over them would take minutes.
R_ONLY = ("boot", "effects", "workers", "spells", "ratings", "factor", "small")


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


def with_dummies(formula, data):
    """For R: the formula without its factors, and their levels numbered for full rank."""
    terms, _, absorbed = formula.partition(" | ")
    first, *others = names = re.findall(r"\w+", absorbed) + re.findall(r"C\((\w+)\)", terms)
    formula = re.sub(r" \+ C\(\w+\)", "", terms)
    codes = {name: pd.factorize(data[name])[0] for name in names}
    numbered = {first: codes[first] + 1}
    for name in others:  # each connected set needs a reference level
        links = sparse.csr_array((np.ones(len(data)), (codes[name], codes[first])))
        sets = connected_components(links @ links.T)[1]
        has_dummy = pd.Series(sets).duplicated().to_numpy()
        numbered[name] = (np.cumsum(has_dummy) * has_dummy)[codes[name]]
    return data.assign(**numbered), {"formula": formula, "dummies": names}


def measure(name):
    workload, r_only = (WORKLOADS | CORNERS)[name], name in R_ONLY or name in CORNERS
    data = workload.data()
    size = len(data) // workload.pieces
    pieces = [data[at : at + size].copy() for at in range(0, len(data), size)]

    def ours():
        with warnings.catch_warnings(action="ignore", category=fq.InferenceWarning):
            fits = [
                fq.quantreg(workload.formula, piece, workload.taus, **workload.keywords)
                for piece in pieces
            ]
        return fits, [one.params for one in fits]

    seconds, (fits, _) = timed(ours)
    objective = sum(np.sum(one.objective) for one in fits)
    methods = workload.r_methods + ([] if r_only else ["conquer"])
    job = {
        "formula": workload.formula,
        "taus": workload.taus,
        "methods": methods,
        "pieces": workload.pieces,
    }
    for_r, more = with_dummies(workload.formula, data) if methods == ["sfn"] else (data, {})
    peers = in_r(for_r, job | more)
    if not r_only:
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
    row = [name, f"{seconds:.3g}", fastest, f"**{cell(best)}**", f"{workload.target or ''}", others]
    return [*row, *map(cell, ("pyqreg2", "statsmodels", "conquer"))]


def main(names):
    names = list(CORNERS) if names == ["corners"] else names
    header = ["workload", "formulaq, s", "R's fastest exact, s", "ratio", "target", "R's others"]
    show([*header, "pyqreg2", "statsmodels", "conquer"], map(measure, names or WORKLOADS))
