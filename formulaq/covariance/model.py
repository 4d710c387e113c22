"""An estimator fitted to a design, as arrays. The result puts labels on it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from formulaq._checks import counted, listing
from formulaq._distributions import chi2_above
from formulaq._threads import own_threads
from formulaq._types import Floats
from formulaq.covariance.ellipsoid import Ellipsoid
from formulaq.covariance.estimators.base import Estimate
from formulaq.covariance.inference import StandardErrors
from formulaq.doubts import Doubt, doubt, gathered, worded
from formulaq.errors import ConvergenceWarning
from formulaq.formula import Design
from formulaq.rows import Block, scan

OUTLIER_SHARE = 0.025


@dataclass
class CovarianceModel:
    design: Design
    estimate: Estimate
    doubts: list[Doubt]
    divisor: str
    has_formula: bool
    alpha: float
    n_jobs: int | None
    # These take passes of their own, so they wait until they are asked for.
    known_errors: StandardErrors | None = None
    known_classical: tuple[Floats, Floats] | None = None
    known_outliers: float | None = None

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
        if self.known_classical is None:
            centre = self.estimate.ellipsoid.location
            with own_threads(self.n_jobs):
                first, second = self.design.rows().run(scan(_moments, centre))
            cov = (second - np.outer(first, first) / self.n) / (self.n - 1)
            self.known_classical = centre + first / self.n, cov
        return self.known_classical

    def corrected(self) -> Ellipsoid:
        """That of the covariance itself."""
        ellipsoid = self.estimate.ellipsoid
        return replace(ellipsoid, A=ellipsoid.A / np.sqrt(self.estimate.correction))

    def cutoff(self, alpha: float = OUTLIER_SHARE) -> float:
        """The distance that a share alpha of normal rows exceed."""
        ellipsoid = self.estimate.ellipsoid
        return float(np.sqrt(chi2_above(alpha, len(ellipsoid.A) - ellipsoid.n_relations)))

    def count_outliers(self) -> float:
        if self.known_outliers is None:
            with own_threads(self.n_jobs):
                beyond = scan(_beyond, self.corrected(), self.cutoff())
                self.known_outliers = float(self.design.rows().run(beyond))
        return self.known_outliers

    def without_rows(self) -> Self:
        for ask in (self.errors, self.classical, self.count_outliers):
            ask()
        return replace(self, design=self.design.without_rows())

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
            f"{self.cutoff():.3g}, as {OUTLIER_SHARE:.1%} of normal rows would be",
        }

    def notes(self) -> list[str]:
        errors = self.errors()
        with gathered(warn=False) as late:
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


def _beyond(block: Block, ellipsoid: Ellipsoid, cutoff: float) -> float:
    return float(block.weights @ (ellipsoid.distances(block.X) > cutoff))
