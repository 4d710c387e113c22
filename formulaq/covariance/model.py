"""An estimator fitted to a design, as arrays. The result puts labels on it."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from formulaq._checks import counted, listing
from formulaq._threads import own_threads
from formulaq._types import Floats
from formulaq.covariance import calibration, masking
from formulaq.covariance.cutoffs import OUTLIER_SHARE, OutlierRule
from formulaq.covariance.ellipsoid import Ellipsoid
from formulaq.covariance.estimators import em
from formulaq.covariance.estimators.base import Estimate, Estimator
from formulaq.covariance.gaps import Gaps
from formulaq.covariance.inference import StandardErrors
from formulaq.covariance.iteration import Collapsed
from formulaq.covariance.options import CovarianceOptions
from formulaq.covariance.screening import Observations, screen
from formulaq.doubts import Doubt, doubt, gathered, worded
from formulaq.errors import ConvergenceWarning, UnavailableError
from formulaq.formula import Design, MemoryDesign
from formulaq.rows import Block, scan, whole


def has_gaps(design: Design) -> bool:
    is_kept = design.spec.keeps_gaps and isinstance(design, MemoryDesign)
    return is_kept and bool(np.isnan(whole(design.rows()).X).any())


@dataclass
class CovarianceModel:
    design: Design
    estimate: Estimate
    doubts: list[Doubt]
    divisor: str
    has_formula: bool
    alpha: float
    n_jobs: int | None
    estimator: Estimator | None = None  # not every one can be stored
    # These take passes of their own, so they wait until they are asked for.
    known_errors: StandardErrors | None = None
    known_classical: tuple[Floats, Floats] | None = None
    known_outliers: float | None = None
    known_masked: float | None = None
    known_excess: Floats | None = None

    @property
    def n(self) -> float:
        return self.design.counts.weight

    def errors(self) -> StandardErrors | None:
        """None if the estimator has none."""
        if self.known_errors is None and self.estimate.errors is not None:
            with own_threads(self.n_jobs):
                self.known_errors = self.estimate.errors(self.design.rows(), self.n)
        return self.known_errors

    def classical(self) -> tuple[Floats, Floats]:
        """The mean and the sample covariance."""
        if self.known_classical is None and has_gaps(self.design):
            self.known_classical = self._classical_by_em()
        if self.known_classical is None:
            centre = self.estimate.ellipsoid.location
            with own_threads(self.n_jobs):
                first, second = self.design.rows().run(scan(_moments, centre))
            cov = (second - np.outer(first, first) / self.n) / (self.n - 1)
            self.known_classical = centre + first / self.n, cov
        return self.known_classical

    def _classical_by_em(self) -> tuple[Floats, Floats]:
        data, m = self._observations(), len(self.design.spec.terms)
        try:
            normal, *_ = em.maximise(data, Gaps(whole(data.rows).X), math.inf, CovarianceOptions())
        except Collapsed:
            return np.full(m, np.nan), np.full((m, m), np.nan)
        return normal.location, normal.scatter() * self.n / (self.n - 1)

    def _observations(self) -> Observations:
        design = self.design
        return screen(design.rows(), design.spec.terms, self.n, has_gaps=has_gaps(design))

    def corrected(self) -> Ellipsoid:
        """That of the covariance itself."""
        ellipsoid = self.estimate.ellipsoid
        return replace(ellipsoid, A=ellipsoid.A / np.sqrt(self.estimate.correction))

    def rule(self, alpha: float = OUTLIER_SHARE, calibrated: bool | None = False) -> OutlierRule:
        """None leaves it to the estimator whether the cutoff is `calibrated`."""
        if calibrated is None:
            calibrated = self.estimator is not None and self.estimator.calibrates
        excess, yardstick = self._excess() if calibrated else None, self.estimate.yardstick
        return OutlierRule(self.corrected(), self.design.spec.keeps_gaps, alpha, excess, yardstick)

    def _excess(self) -> Floats:
        if self.known_excess is None:
            if self.estimator is None:
                raise UnavailableError(
                    "Calibration refits the method, which was not stored with this result. Fit "
                    "again."
                )
            ellipsoid, missing = self.estimate.ellipsoid, None
            n, m = round(self.n), len(ellipsoid.A) - ellipsoid.n_relations
            if isinstance(self.estimator, em.IncompleteT) and n <= calibration.enough_for_chi2(m):
                block = whole(self.design.require_rows("Calibration").rows())
                rows = np.searchsorted(np.cumsum(block.weights), np.arange(n) + 0.25)
                missing = np.isnan(block.X[:, rows])
            with own_threads(self.n_jobs):
                self.known_excess = calibration.null_excess(
                    self.estimator, n, m, self.divisor, missing
                )
        return self.known_excess

    def count_outliers(self) -> float:
        if self.known_outliers is None:
            flagged = scan(_flagged, self.rule(calibrated=None))
            with own_threads(self.n_jobs):
                self.known_outliers = float(self.design.rows().run(flagged))
        return self.known_outliers

    def count_masked(self) -> float:
        """The rows that are not flagged, and that a high-breakdown fit puts far out."""
        if self.known_masked is None:
            is_exposed = self.estimator is not None and not self.estimator.bears_clusters
            is_narrow = len(self.design.spec.terms) <= masking.MOST_COLUMNS
            if not (is_exposed and is_narrow):
                self.known_masked = 0.0
                return 0.0
            with own_threads(self.n_jobs):
                data, cutoff = self._observations(), self.rule().cutoff()
                self.known_masked = masking.count_masked(data, self.corrected(), cutoff)
        return self.known_masked

    def without_rows(self) -> Self:
        for ask in (self.errors, self.classical, self.count_outliers, self.count_masked):
            ask()
        support = self.estimate.support
        support = support and support._replace(rows=np.empty(0, dtype=bool))
        estimate = replace(self.estimate, weights=None, support=support)  # these may hold rows
        return replace(self, design=self.design.without_rows(), estimate=estimate)

    def facts(self) -> dict[str, str]:
        """What the summary says above its tables."""
        estimate, counts, outliers = self.estimate, self.design.counts, self.count_outliers()
        method, rows = estimate.method, f"{self.n:,.10g}"
        if self.divisor == "weights":
            method += ", divided by the sum of weights"
        if estimate.n_iter:
            end = "converged in" if estimate.converged else "NOT converged after"
            method += f"; {end} {counted(estimate.n_iter, 'iteration')}"
        if self.n != counts.complete:
            rows += f" (the weights of {counts.complete:,} rows)"
        if counts.total > counts.complete:
            rows += f" ({counts.total - counts.complete:,} dropped for missing values)"
        scale = f"{'' if estimate.consistent else 'not made '}consistent at the normal"
        if estimate.correction != 1:
            scale += f" (factor {estimate.correction:.5g})"
        return ({"Formula": self.design.spec.text} if self.has_formula else {}) | {
            "Method": method,
            "Observations": rows,
            "Scale": scale,
            "Outliers": f"{outliers:,.10g} ({outliers / self.n:.1%}) beyond distance "
            f"{self.rule(calibrated=None).cutoff():.3g}, as {OUTLIER_SHARE:.1%} of normal rows "
            "would be",
        }

    def notes(self) -> list[str]:
        errors = self.errors()
        with gathered(warn=False) as late:
            if (masked := self.count_masked()) >= max(2, 0.01 * self.n):
                doubt(
                    "A high-breakdown fit disagrees: method='mm' puts "
                    f"{counted(masked, 'more row')} far out that this method does not flag. They "
                    "may hide one another here.",
                    None,
                )
            if errors is None:
                doubt("This method has no standard errors, and so no intervals.", None)
            if errors and errors.elliptical:
                text = "With so many columns for the rows, or over 30, the standard errors assume"
                doubt(f"{text} that the data are elliptically symmetric.", None)
            if errors and self.n < max(30, 5 * len(errors.location)):
                text = "The intervals rest on large-sample theory, and are rough with so few rows."
                doubt(text, None)
        gravest_first = sorted(self.doubts, key=lambda one: one.warning is not ConvergenceWarning)
        return list(worded([*gravest_first, *late], name_taus=False))


def review(converged: bool, n_iter: int, left_out: list[str]) -> None:
    if not converged:
        doubt(
            f"The iteration did not converge in {counted(n_iter, 'step')}, so this is not the "
            "estimate. Raise max_iter or tol; nearly collinear or heavily tied columns slow it.",
            ConvergenceWarning,
        )
    if left_out:
        doubt(f"Left out, not being numeric: {listing(left_out, 12)}.", None)


def _moments(block: Block, centre: Floats) -> tuple[Floats, Floats]:
    centred = block.X - centre[:, None]
    return centred @ block.weights, block.weighted(centred) @ centred.T


def _flagged(block: Block, rule: OutlierRule) -> float:
    return float(block.weights @ rule.flags(block.X))
