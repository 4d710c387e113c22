"""The public functions of quantile regression: they check the arguments and wire the layers."""

import inspect
import numbers
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any, overload

import numpy as np
import pandas as pd

from formulaq import _checks
from formulaq._threads import own_threads
from formulaq.errors import ArgumentError, ArgumentTypeError, DataError
from formulaq.formula import frames
from formulaq.formula.captured import caller_namespace
from formulaq.formula.reading import Request, side_column
from formulaq.formula.source import open_source
from formulaq.quantile import fitting
from formulaq.quantile.fits import QuantileFit, QuantileFitSet
from formulaq.quantile.inference.estimate import refuse_unsupported
from formulaq.quantile.inference.settings import APPLIES_TO, checked_settings
from formulaq.quantile.options import SolverOptions

_DEFAULT_OPTIONS = SolverOptions()
_TAU_MARGIN = 2.0**-26
_ELSEWHERE = {
    **dict.fromkeys(("q", "quantile", "quantiles", "taus"), "tau"),
    **dict.fromkeys(("se", "vcov", "vce"), "cov_type"),
    **dict.fromkeys(("R", "reps"), "n_boot"),
    **{name: f"options=SolverOptions({name}=...)" for name in vars(_DEFAULT_OPTIONS)},
    "groups": "cluster",
    "random_state": "seed",
    "subset": "to select the rows first, as in data[data.x > 0]",
}


@overload
def quantreg(formula: str, data: Any, tau: float = 0.5, **keywords: Any) -> QuantileFit: ...
@overload
def quantreg(formula: str, data: Any, tau: Iterable[float], **keywords: Any) -> QuantileFitSet: ...
def quantreg(
    formula: str,
    data: Any,
    tau: float | Iterable[float] = 0.5,
    *,
    weights: Any = None,
    drop_zero_weights: bool = True,
    missing: str = "drop",
    cov_type: str | None = None,
    cluster: Any = None,
    maxlags: int | None = None,
    alpha: float = 0.05,
    bandwidth: str | None = None,
    bandwidth_alpha: float | None = None,
    n_boot: int | None = None,
    boot_interval: str | None = None,
    boot_method: str | None = None,
    seed: int | np.random.Generator | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    method: str = "auto",
    options: SolverOptions | None = None,
    **unknown: Any,
) -> QuantileFit | QuantileFitSet:
    """Fit a linear quantile regression, exactly.

    Parameters
    ----------
    formula
        As in R or patsy, such as ``"log(wage) ~ poly(age, 2) + region | firm"``. A formula is
        code: never take one from a source that you do not trust.
    data
        A pandas, Polars or Dask frame, an Arrow table, or a dict of columns.
    tau
        One quantile, which gives a `QuantileFit`, or several, which give a `QuantileFitSet`.
    weights, cluster
        A column's name, a Series aligned by index, or an array.
    drop_zero_weights
        Whether rows of weight zero are left out of the count of observations.
    missing
        ``"drop"`` or ``"raise"``.
    cov_type
        ``"iid"`` (the default), ``"kernel"``, ``"hks"``, ``"bootstrap"``, ``"cluster"`` (the
        default when `cluster` is given), ``"hac"``, ``"rank"`` or ``"none"``.
    maxlags
        The lags of ``"hac"``.
    alpha
        Intervals have level 1 - alpha by default.
    bandwidth, bandwidth_alpha
        ``"hall-sheather"`` (the default) with a multiplier of alpha (1.0), or ``"bofinger"``.
    n_boot, boot_interval, boot_method, seed
        The draws (1000); ``"quantile"`` or ``"t"``; ``"xy"``, ``"weighted"`` or ``"wild"``.
    n_jobs
        The threads to use. Results do not depend on it.
    progress
        Force the progress bar on or off. By default it shows on long runs in a terminal.
    method
        ``"auto"`` ends on a proved vertex. ``"interior-point"`` runs that method on all rows.
    options
        A `SolverOptions`.
    """
    arguments = locals()
    _refuse_unknown("quantreg", unknown)
    return _fit(caller_namespace(), arguments)


def quantreg_arrays(
    y: Any, X: Any, tau: float | Iterable[float] = 0.5, *, intercept: bool = True, **keywords: Any
) -> Any:
    """`quantreg` without a formula. It takes the same keywords.

    `X` is an array, whose columns are named x1, x2, ..., or a frame of numbers, or None for
    no regressor. `predict` takes new rows in the same form.
    """
    _refuse_unknown("quantreg_arrays", keywords.keys() - _KEYWORDS.keys())
    if frames.is_dask(X):
        raise ArgumentError("quantreg_arrays() does not take Dask frames. Use quantreg().")
    y = y.squeeze(axis=1) if np.ndim(y) == 2 and np.shape(y)[1] == 1 else y
    if np.ndim(y) != 1:
        raise DataError(f"y must have one dimension, and it has shape {np.shape(y)}.")
    frame = frames.array_frame(np.empty((len(y), 0)) if X is None else X, "X")
    if len(frame) != len(y):
        raise DataError(f"y has {len(y):,} rows and X has {len(frame):,}.")
    if isinstance(y, pd.Series) and not isinstance(X, pd.DataFrame | pd.Series):
        frame = frame.set_axis(y.index)
    columns = frames.Columns(frame)
    name = y.name if isinstance(y, pd.Series) and isinstance(y.name, str) else "y"
    name = name.replace("`", "'") or "y"
    while name in columns:
        name += "_"
    frame = frames.snapshot(frame)
    frame[name] = side_column("y", y, columns).array
    constant = "1" if _checks.flag("intercept", intercept) else "0"
    formula = f"`{name}` ~ {constant}{' + .' if columns.names else ''}"
    arguments = {**_KEYWORDS, **keywords, "formula": formula, "data": frame, "tau": tau}
    return _fit({}, arguments, from_arrays=True)


_KEYWORDS = {
    name: parameter.default
    for name, parameter in inspect.signature(quantreg).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY
}


def _refuse_unknown(function: str, unknown: Iterable[str]) -> None:
    _checks.refuse_unknown(function, unknown, ["tau", *_KEYWORDS], _ELSEWHERE)


def _fit(
    namespace: Mapping[str, Any], given: dict[str, Any], from_arrays: bool = False
) -> QuantileFit | QuantileFitSet:
    taus, single = _checked_taus(given["tau"])
    inference = {name: given[name] for name in APPLIES_TO}
    settings = checked_settings(given["cov_type"], given["alpha"], **inference)
    interior_only = _checks.choice("method", given["method"], ("auto", "interior-point")) != "auto"
    drop_zero_weights = _checks.flag("drop_zero_weights", given["drop_zero_weights"])
    missing = _checks.choice("missing", given["missing"], ("drop", "raise"))
    progress = _checks.optional_flag("progress", given["progress"])
    options = _DEFAULT_OPTIONS if given["options"] is None else given["options"]
    if not isinstance(options, SolverOptions):
        raise ArgumentTypeError(f"options must be a SolverOptions, not {type(options).__name__}.")
    if frames.is_dask(given["data"]):
        refuse_unsupported(settings, in_memory=False, absorbed=False)
        if interior_only:
            raise ArgumentError("method='interior-point' is not supported on a Dask frame.")
    weights, cluster, n_jobs = given["weights"], given["cluster"], given["n_jobs"]
    request = Request(numeric_only=from_arrays, weights=weights, cluster=cluster)
    with own_threads(n_jobs):
        blueprint, source = open_source(
            given["formula"], given["data"], namespace, request, missing, progress
        )
        model, solver = fitting.fit_model(
            blueprint,
            source,
            taus,
            weighted=weights is not None,
            drop_zero_weights=drop_zero_weights,
            interior_only=interior_only,
            options=options,
            n_jobs=n_jobs,
        )
        state = fitting.with_inference(model, settings, cluster, progress, solver)
    fitting.announce(model, state.inference.notes)
    return (QuantileFit if single else QuantileFitSet)(state, list(range(len(taus))))


def _checked_taus(tau: Any) -> tuple[list[float], bool]:
    tau = tau.item() if isinstance(tau, np.ndarray) and tau.ndim == 0 else tau
    single = not isinstance(tau, Iterable) or isinstance(tau, str)
    given = [tau] if single else sorted(tau) if isinstance(tau, set) else list(tau)
    if not given:
        raise ArgumentError("tau is empty. Give quantiles in the open interval (0, 1).")
    for value in given:
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise ArgumentTypeError(f"tau must be a number in (0, 1) or several, not {value!r}.")
        if not _TAU_MARGIN < float(value) < 1 - _TAU_MARGIN:
            hint = f" Did you mean {float(value) / 100:g}?" if 1 < float(value) < 100 else ""
            hint = (
                " It must also be 1.5e-8 or more from either end." if 0 < float(value) < 1 else hint
            )
            raise ArgumentError(f"tau must lie in the open interval (0, 1), not {value}.{hint}")
    taus = [float(value) for value in given]
    ordered = sorted(taus)
    for lower, upper in pairwise(ordered):
        if upper - lower < 1e-12:
            raise ArgumentError(
                f"tau {lower:g} is repeated. Give distinct quantiles in the open interval (0, 1)."
            )
    return taus, single
