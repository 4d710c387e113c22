"""The public function of robust covariance: it checks the arguments and wires the layers."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd

from formulaq import _checks
from formulaq._progress import progress_bar
from formulaq._threads import own_threads
from formulaq._types import Column
from formulaq.covariance.estimators.base import NAMED, Estimate, Estimator
from formulaq.covariance.estimators.em import IncompleteT
from formulaq.covariance.estimators.m import StudentT
from formulaq.covariance.estimators.mrcd import MRCD
from formulaq.covariance.iteration import Collapsed
from formulaq.covariance.model import CovarianceModel, has_gaps, review
from formulaq.covariance.options import CovarianceOptions, review_unused
from formulaq.covariance.relations import collapse_error
from formulaq.covariance.results import RobustCovariance
from formulaq.covariance.screening import screen
from formulaq.doubts import gathered
from formulaq.errors import ArgumentError, ArgumentTypeError, DataError
from formulaq.formula import Design, caller_namespace, frames, open_design
from formulaq.formula.data import text

_ELSEWHERE = {
    **{name: f"options=CovarianceOptions({name}=...)" for name in vars(CovarianceOptions())},
    **dict.fromkeys(("df", "nu"), "method=StudentT(df)"),
    "eps": "method=Minimax(eps)",
    **dict.fromkeys(("support", "support_fraction"), "method=MCD(support)"),
}


def robust_cov(
    data: Any,
    formula: str | None = None,
    *,
    method: str | Estimator = "huber",
    divisor: str = "n",
    correction: str | float = "normal",
    weights: Column = None,
    missing: str = "drop",
    alpha: float = 0.05,
    n_jobs: int | None = None,
    progress: bool | None = None,
    options: CovarianceOptions | None = None,
    **unknown: object,
) -> RobustCovariance:
    """Estimate a location and covariance that outliers do not carry away.

    Parameters
    ----------
    data : DataFrame or array
        A pandas, Polars or Dask frame, an Arrow table, a dict of columns or an array.
    formula : str, optional
        The variables, as in ``"~ log(a) + b"``. By default, all numeric columns. A formula is
        code: never take one from a source that you do not trust.
    method : str or estimator
        For heavy tails: ``"huber"``, ``"minimax"``, ``"t"`` or ``"tyler"``. For clusters of
        outliers: ``"mm"``, ``"rocke"``, ``"mcd"`` or ``"ogk"``. For more columns than rows:
        ``"mrcd"``. Or an object with settings of your own, such as `StudentT`, `MCD` or
        `WeightFunctions`.
    divisor : {"n", "weights"}
        Divide the weighted cross products by ``"n"`` or by the sum of the ``"weights"``.
    correction : str or float
        ``"normal"`` makes the estimate consistent at the normal; or ``"none"``, or a factor.
    weights : str, Series or array, optional
        How many times each row counts: a column's name, a Series or an array.
    missing : {"drop", "raise", "em"}
        ``"em"`` uses incomplete rows, under ``method="t"``.
    alpha, n_jobs, progress
        As in `quantreg`.
    options : CovarianceOptions, optional
        Tolerances, starting values and a monitor.
    **unknown
        Refused, with the name to use here.

    Returns
    -------
    RobustCovariance
        The estimate, with intervals and outlier diagnostics.

    Examples
    --------
    >>> import formulaq as fq
    >>> from statsmodels.datasets import engel
    >>> data = engel.load_pandas().data
    >>> fq.robust_cov(data).corr.round(2)
             income  foodexp
    income     1.00     0.93
    foodexp    0.93     1.00
    """
    _checks.refuse_keywords(robust_cov, unknown, _ELSEWHERE)
    if not isinstance(method, Estimator):
        method = NAMED[_checks.choice("method", method, [*NAMED])]()
    _checks.choice("divisor", divisor, ("n", "weights"))
    if divisor != "n" and not method.takes_divisor:
        raise ArgumentError(
            f"divisor does not apply to method={method.name!r}, which sets its own size."
        )
    if missing == "em" and not isinstance(method, StudentT):
        raise ArgumentError(
            "missing='em' needs method='t', or StudentT(df). The other methods use complete rows."
        )
    alpha = _checks.number("alpha", alpha, 0, 1)
    progress = _checks.optional_flag("progress", progress)
    if isinstance(correction, str):
        _checks.choice("correction (if not a number)", correction, ("normal", "none"))
    else:
        _checks.number("correction", correction)
    options = _checks.options(options, CovarianceOptions())
    if isinstance(data, str):
        raise ArgumentTypeError("robust_cov() takes the data first: robust_cov(data, formula).")
    if not frames.is_dask(data):
        data = frames.array_frame(data, "data")
    elif missing == "em" or not method.on_dask:
        what = "missing='em'" if missing == "em" else f"method={method.name!r}"
        raise ArgumentError(f"{what} is not supported on a Dask frame. Fit a sample in memory.")
    numeric, left_out = _numeric_columns(data, weights) if formula is None else (None, [])
    with own_threads(n_jobs), gathered() as doubts:
        design = open_design(
            "~ ." if formula is None else formula,
            data,
            caller_namespace(),
            regression=False,
            dot_columns=numeric,
            missing=missing,
            progress=progress,
            wide=not method.needs_full_rank,
            weights=weights,
        )
        if isinstance(method, StudentT) and has_gaps(design):
            method = IncompleteT(method.df)
        unused = (name for name in vars(options) if name not in method.options_used)
        review_unused(options, unused, "under this method")
        shows_steps = False if frames.is_dask(data) else progress  # each of Dask's passes has a bar
        with progress_bar("fitting", None, " steps", shows_steps) as advance:
            estimate = _estimate(method, design, divisor, correction, options, advance)
        review(estimate.converged, estimate.n_iter, left_out)
    model = CovarianceModel(
        design, estimate, doubts, divisor, formula is not None, alpha, n_jobs, method
    )
    return RobustCovariance(model)


def _estimate(
    method: Estimator,
    design: Design,
    divisor: str,
    correction: str | float,
    options: CovarianceOptions,
    advance: Callable[[int], None],
) -> Estimate:
    names, counts = design.spec.terms, design.counts
    n, needed = min(counts.positive, counts.weight), method.rows_needed(len(names))
    if n < needed:
        advice = " method='mrcd' takes few rows." if n >= MRCD().rows_needed(len(names)) else ""
        raise DataError(
            f"A robust covariance of {_checks.counted(len(names), 'column')} needs at least "
            f"{needed} rows by this method, and the data have {n:g}. (Weights count rows.){advice}"
        )
    data = screen(
        design.rows(),
        names,
        counts.weight,
        method.needs_full_rank,
        design.spec.rounded_terms,
        has_gaps(design),
    )
    try:
        estimate = method.estimate(
            replace(data, advance=advance), divisor, correction == "normal", options
        )
    except Collapsed:
        raise collapse_error(data) from None
    if isinstance(correction, str) or correction == 1:
        return estimate
    return replace(estimate, correction=float(correction), consistent=False)


def _numeric_columns(data: Any, weights: Any) -> tuple[tuple[str, ...], list[str]]:
    """The columns to use, and those to leave out. A Dask frame is judged by its first rows."""
    frame: pd.DataFrame = frames.as_frame(data._meta) if frames.is_dask(data) else data
    if frames.is_dask(data) and any(dtype.kind in "OU" for dtype in frame.dtypes):
        frame = data.partitions[0].map_partitions(pd.DataFrame.head, 1000).compute()
    columns, numeric, left_out = frames.Columns(frame), [], []
    for name in columns.names:
        if isinstance(weights, str) and name == weights:
            continue
        column = frames.plain(columns[name])
        # A separator at the end of each line of a file gives a column with no name or values.
        if column.dtype.kind in "if" and not (name.startswith("Unnamed: ") and column.isna().all()):
            numeric.append(name)
        else:
            text.refuse_misread_column(name, column)
            left_out.append(name)
    if not numeric:
        joined = [name for name in left_out if ";" in name or "\t" in name]
        advice = " If the file is not comma-separated, give read_csv its sep=." if joined else ""
        raise DataError(
            f"The data have no numeric column: {_checks.listing(map(repr, left_out))}.{advice}"
        )
    return tuple(numeric), left_out
