"""Peng and Huang's estimator under random right censoring.

The events below the plane at tau must balance the hazard that the rows at risk have run up to tau:
sum w x [event 1(y < x'b) - hazard] = 0. That is a median regression of the events with a linear
term, whose vertex is followed up a grid of tau. A row on the plane is at risk by the share that
its dual gives, and a step adds dtau / (1 - tau) to the hazard, as the product limit does. The
steps are then exact until the vertex changes.
"""

from typing import NamedTuple

import numpy as np

from formulaq._types import Bools, Floats
from formulaq.doubts import Status
from formulaq.errors import UnavailableError
from formulaq.quantile.solver import direct, simplex
from formulaq.quantile.solver.coordinates import measure_scales
from formulaq.rows import Block, MemoryRows

# No step is shorter than this. A lone coefficient only rises, and can follow every change.
_LEAST_STEP, _LEAST_STEP_ALONE = 0.002, 5e-5
_FIRST_STEP = 1e-6


class Process(NamedTuple):
    coefs: Floats  # taus x columns, NaN from where the censoring leaves them unidentified
    n_iter: list[int]
    status: list[Status]


def climb(block: Block, event: Bools, taus: Floats) -> Process:
    """At rising `taus`. `block` is dense and has no zero weights."""
    k, count = len(block.X), len(taus)
    process = Process(np.full((count, k), np.nan), [0] * count, [Status.UNIDENTIFIED] * count)
    events, censored = (block.select(np.flatnonzero(rows)) for rows in (event, ~event))
    try:
        scales = measure_scales(MemoryRows(events)) if len(events) >= k else None
    except UnavailableError:
        scales = None
    if scales is None:
        return process
    least, w = _LEAST_STEP if k > 1 else _LEAST_STEP_ALONE, events.weights
    linear_term, at_risk = -events.X @ w / 2, block.X @ block.weights
    tableau = simplex.Tableau(direct.whole_program(events, linear_term), scales, 0.5, np.zeros(k))
    tau, step, pivots = 0.0, _FIRST_STEP, 0
    for at, wanted in enumerate(taus):
        while tau < wanted:
            reached = min(tau + step, wanted)
            linear_term = linear_term + at_risk * (reached - tau) / (1 - tau)
            tableau, tau = tableau.reweighted(w, linear_term), reached
            if (found := simplex.settle(tableau)) is None:
                return process
            vertex = found
            pivots, duals = pivots + vertex.pivots, vertex.duals(tableau.program, 0.5)
            fitted = vertex.coef @ censored.X
            beyond = censored.y >= fitted - 1e-12 * (np.abs(fitted) + scales.spread)
            at_risk = events.X @ (duals + w / 2) + censored.X @ censored.weighted(beyond)
            # The vertex holds until the dual of a row in its basis reaches a bound.
            basis = vertex.basis
            rates = -np.linalg.solve(events.X[:, basis], at_risk) / (1 - tau)
            room = w[basis] / 2 - np.sign(rates) * duals[basis]
            step = max(float(np.min(room / np.maximum(np.abs(rates), 1e-300))) + 1e-9, least)
        process.coefs[at], process.status[at] = vertex.coef, vertex.status
        process.n_iter[at] = pivots
    return process
