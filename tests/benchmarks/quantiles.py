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


PYTHON_PEERS = {"pyqreg2": by_pyqreg, "statsmodels": by_statsmodels}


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


def contest(name, r_methods, python_peers=()):
    """Our seconds, and each peer's seconds and excess loss."""
    workload = (WORKLOADS | CORNERS)[name]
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
    job = {
        "formula": workload.formula,
        "taus": workload.taus,
        "methods": r_methods,
        "pieces": workload.pieces,
    }
    for_r, more = with_dummies(workload.formula, data) if r_methods == ["sfn"] else (data, {})
    peers = in_r(for_r, job | more)
    peers |= {peer: python_peer(PYTHON_PEERS[peer], workload, data) for peer in python_peers}
    found = {
        peer: (own["seconds"], own["objective"] / objective - 1)
        for peer, own in peers.items()
        if "error" not in own
    }
    if min(excess for _, excess in found.values()) < -1e-9:
        raise AssertionError(f"{name}: a peer found a lower objective: {found}")
    return seconds, found


def beside_r(name):
    """The machine's speed drifts, so short contests are repeated, and the middle one is shown."""
    workload, rounds = (WORKLOADS | CORNERS)[name], []
    while not rounds or (len(rounds) < 3 and rounds[0][2] < 3 and name in WORKLOADS):
        seconds, peers = contest(name, workload.r_methods)
        theirs, best = min((own, peer) for peer, (own, excess) in peers.items() if excess <= 1e-9)
        rounds.append((theirs / seconds, seconds, theirs, best))
    ratios = sorted(ratio for ratio, *_ in rounds)
    ratio, seconds, theirs, best = sorted(rounds)[len(rounds) // 2]
    spread = f"{ratios[0]:.1f} to {ratios[-1]:.1f}" if len(rounds) > 1 else ""
    return [
        name,
        f"{seconds:.3g}",
        f"{best}, {theirs:.3g}",
        f"**{ratio:.1f}**",
        spread,
        f"{workload.target or ''}",
    ]


def beside_others(name):
    seconds, peers = contest(name, ["conquer"], PYTHON_PEERS)
    cells = (peers[peer] for peer in (*PYTHON_PEERS, "conquer"))
    return [
        name,
        *(
            f"{own / seconds:.1f}" + f" (+{excess:.0e})" * bool(excess > 1e-9)
            for own, excess in cells
        ),
    ]


def main(names):
    if names == ["others"]:
        show(
            ["workload", *PYTHON_PEERS, "conquer"],
            (beside_others(name) for name in WORKLOADS if name not in R_ONLY),
        )
        return
    names = list(CORNERS) if names == ["corners"] else names
    header = ["workload", "formulaq, s", "R's fastest exact, s", "ratio", "range", "target"]
    show(header, map(beside_r, names or WORKLOADS))
