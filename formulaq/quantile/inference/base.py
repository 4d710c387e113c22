"""The interface of inference: a `Method` holds the user's choice, and gives an `Inference`.

`loadings` are linear combinations x the model's columns, and `at` is a quantile's position.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from formulaq import _checks
from formulaq._distributions import t_critical, t_pvalue
from formulaq._types import Floats
from formulaq.doubts import Doubt, Status, doubt, gathered
from formulaq.errors import ArgumentError, InferenceWarning, UnavailableError
from formulaq.quantile.inference import support
from formulaq.quantile.model import ESTIMATORS, Model
from formulaq.quantile.solver import Problem
from formulaq.rows import MemoryRows

_OTHER_NAMES = {"nid": "hks", "ker": "kernel", "boot": "bootstrap"}
_METHODS: list[type["Method"]] = []


@dataclass(frozen=True, kw_only=True)
class Method:
    """A subclass that names a `cov_type` is offered to users. Its own fields are its keywords."""

    cov_type: ClassVar[str]
    estimator: ClassVar[str | None] = "linear"  # the one that it serves, or None for all
    takes_cluster: ClassVar[bool] = False
    on_dask: ClassVar[bool] = True
    # Below these, 95% intervals covered under about 88% in simulation. See support.py.
    least_rows_beyond: ClassVar[float] = 10
    least_clusters: ClassVar[float] = 8
    shows: ClassVar[str | None] = "errors"  # beneath an estimate: "errors", "intervals" or None

    alpha: float = 0.05
    cluster: str | None = None  # the labels' name, "" if they have none, None if unclustered
    progress: bool | None = None

    def __init_subclass__(cls) -> None:
        if "cov_type" in vars(cls):
            _METHODS.append(cls)

    def estimate(self, model: Model, problem: Problem) -> "Inference":
        raise NotImplementedError

    def assumption(self, n_clusters: int | None) -> str:
        """What the summary says of the standard errors."""
        raise NotImplementedError

    def review(self, inference: "Inference", positions: Sequence[int]) -> None:
        """Look for doubts that are worth their cost only when the notes are read."""

    def effective_rows(self, model: Model, problem: Problem) -> Floats:
        """The rows that each term's error rests on."""
        return support.effective_rows(model, problem)

    @classmethod
    def keywords(cls) -> list[str]:
        own = [one.name for one in fields(cls)[len(fields(Method)) :]]
        return [*own, "cluster"] if cls.takes_cluster else own

    def refuse_dask(self) -> None:
        if not self.on_dask:
            others = [name for name, kind in methods_for("linear").items() if kind.on_dask]
            raise ArgumentError(
                f"cov_type={self.cov_type!r} is not supported on a Dask frame. Use one of "
                f"{_checks.listing(map(repr, others))}."
            )

    def instead(self, other: str) -> str:
        """Advice for where this method fails."""
        return (
            f"Use {other}." if self.cov_type == "robust" else f"Use cov_type='robust', or {other}."
        )

    def clustered_by(self, n_clusters: int | None) -> str:
        by = f" by {self.cluster}" if self.cluster else ""
        return f"clustered{by} (assume {n_clusters:,} independent clusters)"

    def infer(self, model: Model, problem: Problem) -> "Inference":
        if not isinstance(problem.rows, MemoryRows):
            self.refuse_dask()
        with gathered() as doubts:
            n_clusters = None if self.cluster is None else support.count_clusters(problem)
            solved = model.solved()
            for tau in set(model.taus) - {model.taus[at] for at in solved} if self.shows else ():
                if reason := model.why_unsolved(tau):
                    no_errors(reason, tau)
            inference = self.estimate(model, problem) if solved else Inference(model, self)
            if solved and self.shows:
                advice = self.instead("a less extreme tau, or fewer rare levels")
                effective = self.effective_rows(model, problem)
                support.review_tails(model, effective, self.least_rows_beyond, advice)
            if n_clusters:
                advice = self.instead("finer clusters")
                support.review_clusters(model, problem, n_clusters, self.least_clusters, advice)
            parts = model.part_errors(problem, n_clusters is not None)
        return replace(inference, n_clusters=n_clusters, doubts=doubts, part_errors=parts)


@dataclass(frozen=True, kw_only=True)
class NoErrors(Method):
    cov_type = "none"
    estimator = shows = None

    def infer(self, model: Model, problem: Problem) -> "Inference":
        return Inference(model, self)

    def assumption(self, n_clusters: int | None) -> str:
        return "not computed"


def methods_for(estimator: str) -> dict[str, type[Method]]:
    family = ESTIMATORS[estimator].methods_of()
    return {kind.cov_type: kind for kind in _METHODS if kind.estimator in (None, family)}


def choose_method(
    estimator: str, cov_type: object, alpha: object, progress: object, **keywords: Any
) -> Method:
    """A keyword that is None was not given. `cluster` is as the user gave it."""
    methods = methods_for(estimator)
    if cov_type != "none" and (reason := ESTIMATORS[estimator].without_errors):
        raise ArgumentError(f"cov_type={cov_type!r} does not apply. {reason}")
    given = {name: value for name, value in keywords.items() if value is not None}
    if isinstance(cov_type, str) and cov_type in _OTHER_NAMES.keys() - methods.keys():
        raise ArgumentError(f"cov_type={cov_type!r} is called {_OTHER_NAMES[cov_type]!r} here.")
    kind = methods[_checks.choice("cov_type", cov_type, sorted(methods))]
    for name in given.keys() - kind.keywords() if given else ():
        needed = " or ".join(repr(m) for m, other in methods.items() if name in other.keywords())
        raise ArgumentError(
            f"{name} does not apply to cov_type={cov_type!r}; it needs cov_type={needed}."
        )
    if given.get("bandwidth") == "bofinger" and "bandwidth_alpha" in given:
        raise ArgumentError("bandwidth_alpha applies only to bandwidth='hall-sheather'.")
    if "cluster" in given:
        label = getattr(given["cluster"], "name", given["cluster"])
        given["cluster"] = label if isinstance(label, str) else ""
    alpha = _checks.number("alpha", alpha, 0, 1)
    return kind(alpha=alpha, progress=_checks.optional_flag("progress", progress), **given)


def method_keywords(estimator: str) -> set[str]:
    return {name for kind in methods_for(estimator).values() for name in kind.keywords()}


def no_errors(text: str, tau: float, terms: Iterable[str] = ()) -> None:
    doubt(text, InferenceWarning, Status.NO_INTERVAL, tau, terms)


@dataclass(frozen=True)
class Inference:
    """All that results ask about uncertainty. This class is the one that has no errors.

    Where `less` is given, a combination is that at `at` less the same at position `less`.
    """

    model: Model
    method: Method
    n_clusters: int | None = field(default=None, kw_only=True)
    doubts: list[Doubt] = field(default_factory=list, kw_only=True)
    # By tau, what `Method.review` has found so far. It is stored, so it holds plain values.
    findings: dict[float, Any] = field(default_factory=dict, kw_only=True)
    part_errors: dict[str, Floats] = field(default_factory=dict, kw_only=True)
    has_covariance: ClassVar[bool] = False

    @property
    def df(self) -> int:
        """Of the t distribution, unless a method gives fewer."""
        model = self.model
        return self.n_clusters - 1 if self.n_clusters else model.nobs - model.coordinates.rank

    def combination_df(self, loadings: Floats, at: int, less: int | None = None) -> Floats | int:
        """An array where combinations differ in their degrees of freedom."""
        return self.df

    def df_denom(self, loadings: Floats, positions: Sequence[int], across: Floats) -> float:
        """Of the F distribution, in a test of the restrictions `across`."""
        stacked = len(positions) > 1 and self.n_clusters is None
        return self.model.nobs * len(positions) - len(across) if stacked else self.df

    def require_covariance(self, what: str) -> None:
        if reason := self.model.without_errors:
            raise UnavailableError(f"{what} needs a covariance. {reason}")
        if self.method.shows == "errors" and not self.has_covariance:
            raise UnavailableError(
                f"{what} needs a covariance, and the notes say why there is none."
            )
        if not self.has_covariance:
            raise UnavailableError(
                f"{what} needs a covariance, and this fit (cov_type={self.method.cov_type!r}) has "
                "none. Use fit.with_cov('robust') first."
            )

    def covariance(
        self, loadings: Floats, positions: Sequence[int], across: Floats | None = None
    ) -> Floats:
        """Of the combinations at each of `positions` in turn, or of `across` times those."""
        raise NotImplementedError

    def deviations(self, positions: Sequence[int]) -> Iterator[Floats]:
        """For each term, draws x quantiles of its estimates less the truth."""
        raise NotImplementedError

    def errors(self, loadings: Floats, at: int, less: int | None = None) -> Floats:
        return np.full(len(loadings), np.nan)

    def estimates(self, loadings: Floats, at: int, less: int | None = None) -> Floats:
        params = self.model.params
        return loadings @ (params[at] if less is None else params[at] - params[less])

    def limits(self, loadings: Floats, at: int, alpha: float, less: int | None = None) -> Floats:
        """Combinations x (lower, upper)."""
        critical = t_critical(alpha, self.combination_df(loadings, at, less))
        return around(
            self.estimates(loadings, at, less), critical * self.errors(loadings, at, less)
        )

    def term_errors(self, positions: Sequence[int]) -> Floats:
        """Quantiles x terms."""
        if not self.has_covariance:
            return np.full((len(positions), len(self.model.term_names)), np.nan)
        loadings = self.model.term_loadings
        return np.array([self.errors(loadings, at) for at in positions])

    def term_dfs(self, positions: Sequence[int]) -> Floats | int:
        """Quantiles x terms, or one number for all."""
        return self.df

    def term_statistics(self, positions: Sequence[int]) -> Floats:
        """Of the tests that each term is zero."""
        return ratio(self.model.term_params(positions), self.term_errors(positions))

    def term_limits(self, positions: Sequence[int], alpha: float) -> Floats:
        """Quantiles x terms x (lower, upper)."""
        if not self.method.shows:
            return np.full((len(positions), len(self.model.term_names), 2), np.nan)
        loadings = self.model.term_loadings
        return np.array([self.limits(loadings, at, alpha) for at in positions])

    def uniform_limits(self, positions: Sequence[int], alpha: float) -> Floats:
        """For each term, a band that holds at all of the quantiles at once: the errors times a
        quantile of the largest standardised deviation."""
        self.require_covariance("A uniform band")
        errors = self.term_errors(positions)
        critical = np.broadcast_to(t_critical(alpha, self.term_dfs(positions)), errors.shape).max(0)
        for term, deviations in enumerate(self.deviations(positions)):
            known = errors[:, term] > 0
            if known.sum() > 1:
                largest = np.abs(deviations[:, known] / errors[known, term]).max(axis=1)
                critical[term] = max(critical[term], np.nanquantile(largest, 1 - alpha))
        return around(self.model.term_params(positions), critical * errors)

    def sandwich_matrices(self, at: int) -> tuple[Floats, Floats]:
        """J and H⁻¹ of the terms."""
        raise UnavailableError(f"cov_type={self.method.cov_type!r} has no sandwich matrices.")

    def draws(self, at: int) -> Floats:
        """Draws x columns."""
        raise UnavailableError("boot_params needs cov_type='bootstrap'.")

    def without_rows(self) -> Self:
        with gathered(warn=False):
            self.method.review(self, range(len(self.model.taus)))
        return replace(self, model=self.model.without_rows())


def around(estimates: Floats, half_widths: Floats) -> Floats:
    """Limits on either side. Where no error could be estimated they are infinite."""
    half_widths = np.where(np.isnan(half_widths), np.inf, half_widths)
    return np.stack([estimates - half_widths, estimates + half_widths], axis=-1)


def tidy_columns(
    estimates: Floats, errors: Floats, statistics: Floats, limits: Floats, df: Floats | int
) -> dict[str, Floats]:
    """Those that every table of estimates has."""
    columns = {
        "estimate": estimates,
        "std_error": errors,
        "statistic": statistics,
        "pvalue": t_pvalue(statistics, df),
        "lower": limits[..., 0],
        "upper": limits[..., 1],
    }
    return {name: np.ravel(column) for name, column in columns.items()}


def ratio(estimates: Floats, errors: Floats) -> Floats:
    return np.divide(estimates, errors, np.full(errors.shape, np.nan), where=errors > 0)
