"""The public function of robust covariance: it checks the arguments and wires the layers."""

import inspect
from typing import Any

import pandas as pd

from formulaq import _checks, errors
from formulaq._threads import own_threads
from formulaq.covariance import description, fitting
from formulaq.covariance.options import CovarianceOptions
from formulaq.covariance.results import RobustCovariance
from formulaq.covariance.state import CovarianceState, to_block
from formulaq.covariance.weights import MM, NAMED, Family, WeightFunctions, normal_correction
from formulaq.errors import ArgumentError, ArgumentTypeError, DataError
from formulaq.formula import frames, text
from formulaq.formula.captured import caller_namespace
from formulaq.formula.reading import Request
from formulaq.formula.source import open_source

_ELSEWHERE = {
    **{name: f"options=CovarianceOptions({name}=...)" for name in vars(CovarianceOptions())},
    **dict.fromkeys(("df", "nu"), "method=StudentT(df)"),
    "eps": "method=Minimax(eps)",
}


def robust_cov(
    data: Any,
    formula: str | None = None,
    *,
    method: str | Family = "huber",
    divisor: str = "n",
    correction: str | float = "normal",
    weights: Any = None,
    missing: str = "drop",
    alpha: float = 0.05,
    n_jobs: int | None = None,
    progress: bool | None = None,
    options: CovarianceOptions | None = None,
    **unknown: Any,
) -> RobustCovariance:
    """Estimate a location and covariance that outliers do not carry away.

    Parameters
    ----------
    data
        A pandas, Polars or Dask frame, an Arrow table, a dict of columns or an array.
    formula
        The variables, as in ``"~ log(a) + b"``. By default, all numeric columns. A formula is
        code: never take one from a source that you do not trust.
    method
        ``"huber"``, ``"minimax"``, ``"t"``, ``"tyler"`` or ``"mm"``, or an object: `Huber`,
        `Minimax`, `StudentT`, `Tyler`, `MM` or `WeightFunctions`. Only MM bears large clusters.
    divisor
        Divide the weighted cross products by ``"n"`` or by the sum of the ``"weights"``.
    correction
        ``"normal"`` makes the estimate consistent at the normal; or ``"none"``, or a factor.
    weights
        How many times each row counts: a column's name, a Series or an array.
    missing, alpha, n_jobs, progress
        As in `quantreg`.
    options
        A `CovarianceOptions`.
    """
    if unknown:
        _checks.refuse_unknown(
            "robust_cov", unknown, inspect.signature(robust_cov).parameters, _ELSEWHERE
        )
    family = (
        method
        if isinstance(method, Family)
        else NAMED[_checks.choice("method", method, [*NAMED])]()
    )
    _checks.choice("divisor", divisor, ("n", "weights"))
    _checks.choice("missing", missing, ("drop", "raise"))
    alpha, progress = (
        _checks.number("alpha", alpha, 0, 1),
        _checks.optional_flag("progress", progress),
    )
    if isinstance(correction, str):
        _checks.choice("correction (if not a number)", correction, ("normal", "none"))
    else:
        _checks.number("correction", correction)
    options = CovarianceOptions() if options is None else options
    if not isinstance(options, CovarianceOptions):
        raise ArgumentTypeError(
            f"options must be a CovarianceOptions, not {type(options).__name__}."
        )
    if isinstance(data, str):
        raise ArgumentTypeError("robust_cov() takes the data first: robust_cov(data, formula).")
    if not frames.is_dask(data):
        data = frames.array_frame(data, "data")
    elif isinstance(family, MM):
        raise ArgumentError("method='mm' is not supported on a Dask frame. Fit a sample in memory.")
    numeric, left_out = _numeric_columns(data, weights) if formula is None else (None, [])
    request = Request(response=False, numeric_only=True, weights=weights, dot_columns=numeric)

    with own_threads(n_jobs):
        written = "~ ." if formula is None else formula
        blueprint, source = open_source(
            written, data, caller_namespace(), request, missing, progress
        )
        names, tally = blueprint.recipe.names, blueprint.tally
        _require_rows(min(tally.positive, tally.weight), len(names), family)
        equations = family.equations(len(names), divisor)
        factor = 1.0 if isinstance(correction, str) else float(correction)
        rows = source.rows(to_block, tally.positive)
        if correction == "normal":
            factor = normal_correction(equations, len(names))
        outcome, first = fitting.estimate(rows, names, family, equations, options)
    self_scaled = equations.size not in ("n", "weights") and factor == 1
    state = CovarianceState(
        blueprint=blueprint,
        source=source,
        ellipsoid=outcome.ellipsoid,
        method=equations.name,
        kind="mm" if first else "user" if isinstance(family, WeightFunctions) else "monotone",
        divisor=divisor,
        correction=factor,
        consistent=correction == "normal" or self_scaled,
        n_iter=outcome.n_iter,
        converged=outcome.converged,
        absorbed=outcome.absorbed if options.start_a is None else 0.0,
        left_out=left_out,
        has_formula=formula is not None,
        alpha=alpha,
        n_jobs=n_jobs,
        stages=(fitting.Stage(outcome.ellipsoid, equations), first),
    )
    for doubt in blueprint.doubts:
        errors.warn(doubt, errors.DataWarning)
    for doubt in description.hidden_cluster(state):
        errors.warn(doubt, errors.DataWarning)
    if not outcome.converged:
        errors.warn(description.not_converged(state), errors.ConvergenceWarning)
    return RobustCovariance(state)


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


def _require_rows(n: float, m: int, family: Family) -> None:
    # Half of the rows must span all columns for MM, and m + 1 rows all lie at one distance.
    needed = 2 * m + 2 if isinstance(family, MM) else m + 1 + (m > 1)
    if n < needed:
        raise DataError(
            f"A robust covariance of {_checks.counted(m, 'column')} needs at least {needed} rows "
            f"by this method, and the data have {n:g}. (Weights count rows.)"
        )
