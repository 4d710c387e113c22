"""The default errors, and the checks of their assumption."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from formulaq._threads import own_threads
from formulaq._types import Floats
from formulaq.doubts import Status, already_warned, doubt, gathered
from formulaq.errors import FormulaqError, InferenceWarning, UnavailableError
from formulaq.quantile.inference import leverage, wald
from formulaq.quantile.inference.base import Inference, no_errors, ratio
from formulaq.quantile.inference.classical import (
    ClassicalSandwich,
    count_on_plane,
    no_density,
    ratios_to_robust,
)
from formulaq.quantile.inference.density import Density
from formulaq.quantile.inference.robust import Robust
from formulaq.quantile.inference.sandwich import Sandwich
from formulaq.quantile.inference.spread_test import constant_spread
from formulaq.quantile.model import Model
from formulaq.quantile.solver import Problem, Solution, solve
from formulaq.rows import Block, MemoryRows, Task, joined, scan

# A term whose iid error is furthest below its robust one: their ratio, its name, and the two.
Shortfall = tuple[float, str, float, float]
_TAUS_REVIEWED = 5


class IID(ClassicalSandwich):
    """One sparsity for all rows: the slope of the quantile function of the nearest residuals."""

    cov_type = "iid"
    least_rows_beyond = 12

    def assumption(self, n_clusters: int | None) -> str:
        return "iid (assume independent errors whose spread does not depend on the terms)"

    def effective_rows(self, model: Model, problem: Problem) -> Floats:
        """All rows serve every term alike, and count as they do for a normal regressor."""
        return np.where(model.coordinates.kept[model.terms], 2 / np.pi * model.nobs, np.inf)

    def density(self, problem: Problem, solution: Solution) -> Task[Density | None]:
        tau, n, k = solution.tau, problem.rows.n, problem.coordinates.rank
        wanted = self.window_rows(problem, tau) + 1
        merge = partial(_merge_nearest, wanted + k)
        on_plane, r = yield from scan(_nearest, solution, wanted + k, merge=merge)
        if self.is_tied(problem, tau, on_plane):
            return None
        # Short of a vertex, the k rows that belong on the plane are only close to it.
        r = r[np.argsort(np.abs(r), kind="stable")][max(k - on_plane, 0) :][:wanted]
        if len(r) < 3:
            text = "too few rows lie off the fitted plane to estimate a density"
            no_errors(f"No standard errors: {text}. Use cov_type='robust', or 'bootstrap'.", tau)
            return None
        self.neighbours(problem, tau)
        if len(r) < wanted:
            text = (
                "The density rests on fewer residuals than the bandwidth asks for, so the "
                "intervals are rough. Use cov_type='robust'."
            )
            warning = None if already_warned(tau) else InferenceWarning
            doubt(text, warning, Status.BANDWIDTH_TRUNCATED, tau)
        slope = _median_slope(np.sort(r))
        if not slope * len(r) > 1e-9 * np.abs(r).min():
            no_density(tau)
            return None
        return Density("constant", solution, float(slope) * (n - k))

    def compare(self, sandwich: Sandwich, problem: Problem) -> None:
        """Warn where the weights make the errors too small, or they are under a quarter of the
        robust ones. Milder faults are left to `review`, which takes passes of its own."""
        model = sandwich.model
        ordered = sorted(range(len(model.taus)), key=model.taus.__getitem__)
        by_weights = model.design.weighted and _weights_matter(problem, model.solutions)
        limit = 0.9 if by_weights else 0.25
        # An uneven spread shows at every quantile, so a rough look at three is enough to pass.
        if ratios_to_robust(sandwich, problem, _spaced(ordered, (0, 0.5, 1))).min() > 1.2 * limit:
            return
        lowest = ratios_to_robust(sandwich, problem, range(len(ordered))).min(axis=1)
        worst = int(lowest.argmin())
        (shortfall,) = _shortfalls(sandwich, problem, [worst])
        if not shortfall or shortfall[0] >= limit:
            return
        cause = "The spread of the errors varies greatly"
        if by_weights:
            cause = "The weights do not even out the spread, as sampling and kernel weights do not"
        for at in {worst, *np.flatnonzero(lowest < limit).tolist()}:
            text = _too_small(cause, shortfall, model.taus[worst], name_tau=len(lowest) > 1)
            doubt(text, InferenceWarning, Status.ERRORS_TOO_SMALL, model.taus[at])

    def review(self, inference: Inference, positions: Sequence[int]) -> None:
        model, taus = inference.model, inference.model.taus
        warned = {one.tau for one in inference.doubts if one.flag == Status.ERRORS_TOO_SMALL}
        if warned & {taus[at] for at in positions}:
            return
        ordered = sorted(positions, key=taus.__getitem__)
        some = _spaced(ordered, np.linspace(0, 1, _TAUS_REVIEWED))
        if model.design.has_rows:
            _find(inference, [at for at in some if taus[at] not in inference.findings])
        found = [(own, taus[at]) for at in some if (own := inference.findings.get(taus[at]))]
        if _slopes_differ(inference, ordered):
            advice = " The errors are then not iid, and may be too small. Use cov_type='robust'."
            doubt(
                f"The slopes clearly differ across quantiles (p < 0.001).{advice * (not found)}",
                None,
            )
        if found:
            doubt(_too_small("The spread of the errors varies", *min(found), len(some) > 1), None)


def _too_small(cause: str, shortfall: Shortfall, tau: float, name_tau: bool) -> str:
    _, term, own, robust = shortfall
    return (
        f"{cause}, so the iid errors are too small: {own:.3g} for {term}"
        f"{f' at tau {tau:g}' if name_tau else ''}, where the robust error is {robust:.3g}. Use "
        "cov_type='robust'."
    )


def _spaced(ordered: list[int], shares: Sequence[float] | Floats) -> list[int]:
    return list(dict.fromkeys(ordered[round(share * (len(ordered) - 1))] for share in shares))


def _weights_matter(problem: Problem, solutions: list[Solution]) -> bool:
    sample, counts = leverage.sample_of(problem, [solution.tau for solution in solutions])
    rows = MemoryRows(replace(sample, w=sample.weights / counts))
    with suppress(UnavailableError):
        return rows.run(constant_spread(solutions, rows.n))[1] < 0.01
    return False


def _shortfalls(iid: Inference, problem: Problem, positions: list[int]) -> list[Shortfall | None]:
    with gathered(warn=False):
        robust = Robust().estimate(iid.model.at(positions), problem)
    found: list[Shortfall | None] = []
    for own, theirs in zip(iid.term_errors(positions), robust.term_errors(range(len(positions)))):
        ratios = np.nan_to_num(ratio(own, theirs), nan=np.inf)
        j, name = int(ratios.argmin()), iid.model.term_names[int(ratios.argmin())]
        found.append(
            (float(ratios[j]), name, float(own[j]), float(theirs[j])) if ratios[j] < 1 else None
        )
    return found


def _find(inference: Inference, positions: list[int]) -> None:
    """Record each shortfall that is large, or that the test of the spread bears out."""
    model = inference.model
    if not positions or not inference.has_covariance:
        return

    def pvalue(at: int) -> Task[float]:
        with suppress(UnavailableError):
            return (yield from constant_spread([model.solutions[at]], model.nobs))[0].pvalue
        return 1.0

    with own_threads(model.n_jobs):
        problem = model.problem("A check of the spread")
        pvalues = problem.rows.run_all(list(map(pvalue, positions)))
        shortfalls = _shortfalls(inference, problem, positions)
    for at, p, shortfall in zip(positions, pvalues, shortfalls):
        telling = shortfall and shortfall[0] < (0.9 if p < 0.001 else 0.5)
        inference.findings[model.taus[at]] = shortfall if telling else None


def _slopes_differ(inference: Inference, ordered: list[int]) -> bool:
    """Under iid errors, a model that can shift has the same slopes at all quantiles."""
    model = inference.model
    # Of many quantiles, a few away from the extremes give the more reliable test.
    few = _spaced(ordered, (0.1, 0.5, 0.9))
    with suppress(FormulaqError):
        if len(few) > 1 and (model.design.spec.effects or model.constant_terms()):
            return wald.equal_slopes(inference, few, wald.slopes(model, None)).pvalue < 0.001
    return False


def _median_slope(values: Floats) -> float:
    """The slope of the median regression of `values` on 0, 1, 2, ..."""
    X = np.array([np.ones(len(values)), np.arange(len(values))]).T
    unit = float(np.abs(values).max())
    # Tiny weights can leave residuals of any size, and the solver takes only moderate ones.
    values = np.where(np.abs(values) > 1e-60 * unit, values / unit, 0.0)
    return unit * solve(Problem.of_arrays(X, values, intercept=True), [0.5])[0].params[1]


def _smallest(r: Floats, count: int) -> Floats:
    """The `count` smallest in size, but for zeros. Of equal ones the earlier stay, however rows
    are split."""
    sizes = np.abs(r)
    last = min(count + len(r) - int(np.count_nonzero(r)), len(r)) - 1
    r = r[sizes <= np.partition(sizes, last)[last]] if last >= 0 else r
    r = r[r != 0]
    return r if len(r) <= count else r[np.sort(np.argsort(np.abs(r), kind="stable")[:count])]


def _nearest(block: Block, solution: Solution, count: int) -> tuple[int, Floats]:
    r = solution.residuals(block)
    return count_on_plane(block, r), _smallest(block.weighted(r), count)


def _merge_nearest(count: int, parts: list[tuple[int, Floats]]) -> tuple[int, Floats]:
    return sum(part[0] for part in parts), _smallest(joined([part[1] for part in parts]), count)
