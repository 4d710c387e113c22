"""What the public functions of the estimators share: their checks, and the order of a fit."""

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple, Self, TypedDict

from formulaq import _checks
from formulaq._threads import own_threads
from formulaq._types import Column, Seed
from formulaq.doubts import Doubt, gathered
from formulaq.formula import Design, frames, open_design
from formulaq.quantile.inference.base import Inference, Method, NoErrors, choose_method
from formulaq.quantile.model import Model
from formulaq.quantile.results.fits import QuantileFit, QuantileFitSet
from formulaq.quantile.solver import Problem

# Gives the model, and the problem that its errors rest on, if it can have any.
Estimator = Callable[[Design, list[Doubt]], tuple[Model, Problem | None]]
OTHER_NAMES = {
    **dict.fromkeys(("q", "quantile", "quantiles", "taus"), "tau"),
    **dict.fromkeys(("se", "vcov", "vce"), "cov_type"),
    **dict.fromkeys(("R", "reps"), "n_boot"),
    "groups": "cluster",
    "random_state": "seed",
    "subset": "to select the rows first, as in data[data.x > 0]",
}


class Keywords(TypedDict, total=False):
    """Those of `quantreg` that every estimator takes."""

    weights: Column
    missing: str
    cov_type: str
    cluster: Column
    alpha: float
    n_boot: int | None
    boot_interval: str | None
    boot_method: str | None
    seed: Seed
    n_jobs: int | None
    progress: bool | None


class Request(NamedTuple):
    name: str  # of the public function
    taus: list[float]
    single: bool
    errors: Method
    n_jobs: int | None

    @classmethod
    def of(
        cls, function: Callable[..., Any], estimator: str, unknown: Mapping[str, object],
        tau: float | Iterable[float], cov_type: str, alpha: float, progress: bool | None,
        n_jobs: int | None, **keywords: object,
    ) -> Self:  # fmt: skip
        _checks.refuse_keywords(function, unknown, OTHER_NAMES)
        errors = choose_method(estimator, cov_type, alpha, progress, **keywords)
        return cls(function.__name__, *_checks.quantiles(tau), errors, n_jobs)

    def source(
        self, formula: str, data: Any, namespace: Mapping[str, Any], missing: str, **keywords: Any
    ) -> Callable[[], Design]:
        """For an estimator that needs its rows in memory."""
        frames.refuse_dask(data, f"{self.name}()")
        return partial(open_design, formula, data, namespace, missing=missing, **keywords)

    def fit(
        self, source: Callable[[], Design], estimator: Estimator, most_rows: float = math.inf
    ) -> QuantileFit | QuantileFitSet:
        # Holding BLAS takes time, so it is let go only once, at the end.
        with ExitStack() as held:
            held.enter_context(own_threads(self.n_jobs, most_rows))
            with gathered() as doubts:
                design = source()
                width = len(design.spec.dummies) + len(design.spec.terms)
                held.enter_context(own_threads(self.n_jobs, design.counts.complete * width))
                model, problem = estimator(design, doubts)
            if problem is None:
                inference = Inference(model, NoErrors(alpha=self.errors.alpha))
            else:
                inference = self.errors.infer(model, problem)
        return (QuantileFit if self.single else QuantileFitSet)(inference)
