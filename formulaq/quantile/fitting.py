"""Wires the solver to the inference, and says what is doubtful about the outcome."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from formulaq import _checks, errors
from formulaq._checks import counted, listing
from formulaq._types import Floats
from formulaq.errors import ArgumentError, DataError
from formulaq.formula.design import Blueprint
from formulaq.formula.recipe import Recipe
from formulaq.formula.source import FrameSource, Source
from formulaq.quantile.inference.context import Note
from formulaq.quantile.inference.estimate import infer, refuse_unsupported
from formulaq.quantile.inference.settings import Settings
from formulaq.quantile.options import IterationRecord, SolverOptions
from formulaq.quantile.solver.records import Controls, Solution
from formulaq.quantile.solver.solver import Solver
from formulaq.quantile.solver.workspace import Workspace, open_workspace
from formulaq.quantile.state import FitState, Model, to_block
from formulaq.quantile.status import Status

# With fewer rows than this beyond the quantile in a typical group, slopes are visibly biased.
_ROWS_BEYOND_IN_A_GROUP = 5
_SOLVER_NOTES = {
    Status.NOT_CONVERGED: "The solver stopped before it converged, so these estimates are not "
    "the optimum. Raise max_iter or tol, or use method='auto'.",
    Status.SINGULAR: "The solver met a singular matrix, so there are no estimates. Use "
    "method='auto', or a larger rank_tol.",
    Status.NOT_UNIQUE: "The optimum is not unique: other coefficients fit equally well. The ones "
    "shown give the lowest fitted values.",
}
_EFFECTS_NOT_UNIQUE = (
    "The optimum is not unique. Often that concerns only the fixed effects, as the median of an "
    "even number of rows is not unique; each is then the lowest of its range."
)


def fit_model(
    blueprint: Blueprint,
    source: Source,
    taus: list[float],
    *,
    weighted: bool,
    drop_zero_weights: bool,
    interior_only: bool,
    options: SolverOptions,
    n_jobs: int | None,
) -> tuple[Model, Solver]:
    recipe, tally = blueprint.recipe, blueprint.tally
    n = tally.positive if drop_zero_weights else tally.kept
    _require_rows(n, len(recipe.names), tally.positive)
    rows = source.rows(partial(to_block, drop_zero_weights), n)
    workspace, rows = open_workspace(rows, recipe.intercept is not None, options.rank_tol)
    _require_rows(n, workspace.rank, tally.positive)
    listener, names = options.listener, recipe.dummy_names + recipe.names

    def report(tau: float, stage: str, iteration: int, gap: float, coef: Floats) -> None:
        beta = pd.Series(workspace.coordinates.user_coef(coef), names).iloc[recipe.n_dummies :]
        gaps[tau] = gap
        if listener:
            listener(IterationRecord(tau, stage, iteration, float(gap), beta))

    gaps: dict[float, float] = {}
    controls = Controls(options, interior_only, report if listener else None)
    solver = Solver(rows, workspace.geometry, controls, taus)
    starts = (
        None if options.start is None else workspace.starts(_starts(options.start, recipe, taus))
    )
    solutions = solver.fit(taus, starts)
    for s in solutions if listener else ():
        proved = not (interior_only or s.status & Status.NOT_CONVERGED)
        report(s.tau, "done", s.n_iter, 0.0 if proved else gaps.get(s.tau, np.nan), s.coef)
    notes = _model_notes(recipe, workspace, solutions, n)
    model = Model(
        blueprint=blueprint,
        source=source,
        drop_zero_weights=drop_zero_weights,
        weighted=weighted,
        options=options,
        interior_only=interior_only,
        workspace=workspace,
        solutions=solutions,
        notes=notes,
        n_jobs=n_jobs,
    )
    return model, solver.quiet()


def with_inference(
    model: Model, settings: Settings, cluster: Any, progress: bool | None, solver: Any = None
) -> FitState:
    source = model.source
    in_memory = source is None or isinstance(source, FrameSource)
    refuse_unsupported(settings, in_memory, model.workspace.origins is not None)
    context = model.context(settings, progress, solver)
    if settings.cov_type == "hac" and isinstance(source, FrameSource):
        index = source.index
        in_order = index.is_monotonic_increasing or index.is_monotonic_decreasing
        if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and not in_order:
            context.note(
                "The dates in the index are not in order, and 'hac' takes rows as they come."
            )
    name = cluster if isinstance(cluster, str) else getattr(cluster, "name", None)
    return FitState(model, infer(context), name if isinstance(name, str) else None)


def _require_rows(n: int, terms: int, positive: int) -> None:
    if n <= terms or positive < terms:
        rows = counted(min(n, positive), "usable row")
        raise DataError(
            f"The model has {counted(terms, 'coefficient')} and the data have {rows}; a fit needs "
            "more rows than coefficients."
        )


def _starts(start: Any, recipe: Recipe, taus: list[float]) -> Floats:
    """Quantiles x columns."""
    names = recipe.names
    if isinstance(start, pd.Series | pd.DataFrame) and start.index.dtype.kind != "i":
        if set(start.index) != set(names):
            raise ArgumentError(f"start must be labelled with the terms: {listing(names)}.")
        start = start.loc[names]
    if isinstance(start, pd.DataFrame) and set(taus) <= set(start.columns):
        start = start[taus]
    values = _checks.finite_array("start", start)
    if values.shape not in ((len(names),), (len(names), len(taus))):
        raise ArgumentError(
            f"start must have shape ({len(names)},) or ({len(names)}, {len(taus)}), terms by tau, "
            f"not {values.shape}."
        )
    table = np.broadcast_to(values.T, (len(taus), len(names)))
    return np.hstack([np.zeros((len(taus), recipe.n_dummies)), table])


def _model_notes(
    recipe: Recipe, workspace: Workspace, solutions: list[Solution], n: int
) -> list[Note]:
    notes = []
    kept = workspace.coordinates.kept[recipe.n_dummies :]
    if not kept.all():
        cause = "the fixed effects or earlier terms" if recipe.effects else "earlier terms"
        dropped = listing((name for name, own in zip(recipe.names, kept) if not own), 12)
        notes.append(Note(f"Dropped, being zero or determined by {cause}: {dropped}."))
    for solution in solutions:
        tau = solution.tau
        for flag, text in _SOLVER_NOTES.items() if solution.status else ():
            if solution.status & flag:
                text = _EFFECTS_NOT_UNIQUE if flag == Status.NOT_UNIQUE and recipe.effects else text
                notes.append(Note(text, tau, int(flag), warns=flag != Status.NOT_UNIQUE))
        length = n / workspace.origins.n_groups if workspace.origins else np.inf
        if length * min(tau, 1 - tau) < _ROWS_BEYOND_IN_A_GROUP:
            text = (
                f"Groups are short ({length:.3g} rows on average), so their effects are noisy. "
                "That biases the slopes, and more groups do not cure it."
            )
            notes.append(Note(text, tau))
    return notes


def worded(notes: Sequence[Note], name_taus: bool) -> list[tuple[str, Note]]:
    """Each distinct note once, with the quantiles that it concerns."""
    alike: dict[str, list[Note]] = {}
    for note in notes:
        alike.setdefault(note.text, []).append(note)
    lines = []
    for text, group in alike.items():
        taus = listing(f"{note.tau:g}" for note in group if note.tau is not None)
        lines.append((f"tau {taus}: {text}" if taus and name_taus else text, group[0]))
    return lines


def announce(model: Model | None, notes: Sequence[Note]) -> None:
    """Warn of an inference's notes, and of the model's own if it is new."""
    for doubt in model.blueprint.doubts if model else ():
        errors.warn(doubt, errors.DataWarning)
    for text, note in worded([*(model.notes if model else ()), *notes], name_taus=True):
        category: type[errors.FormulaqWarning] = errors.InferenceWarning
        if note.status & (Status.NOT_CONVERGED | Status.SINGULAR | Status.INTERVAL_NOT_CONVERGED):
            category = errors.ConvergenceWarning
        elif model and note.tau is None and note in model.notes:
            category = errors.CollinearityWarning
        if note.warns:
            errors.warn(text, category)
