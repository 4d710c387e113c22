"""Wald tests, within a quantile and across quantiles."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from formulaq._checks import listing
from formulaq._distributions import f_pvalue
from formulaq._types import Floats
from formulaq.errors import ArgumentError, UnavailableError
from formulaq.formula.syntax.constraints import hypothesis_matrices, linear_constraints, spelt
from formulaq.quantile.inference.base import Inference
from formulaq.quantile.model import Model

# Text, a matrix R, or (R, q).
Restrictions: TypeAlias = str | Sequence[Any] | Floats | pd.DataFrame | pd.Series


@dataclass(frozen=True, repr=False)
class WaldTest:
    """A Wald statistic divided by `df_num`, referred to the F distribution.

    Attributes
    ----------
    hypothesis : str
        What was tested, in words.
    statistic, pvalue : float
        The F statistic, and the chance of a larger one under the hypothesis.
    df_num : int
        The number of restrictions.
    df_denom : float
        The denominator's degrees of freedom.
    cov_type : str
        The covariance that the test rests on.
    """

    hypothesis: str
    statistic: float
    pvalue: float
    df_num: int
    df_denom: float
    cov_type: str

    @property
    def fvalue(self) -> float:
        """The statistic, by statsmodels' name."""
        return self.statistic

    def __repr__(self) -> str:
        p = "< 1e-300" if self.pvalue < 1e-300 else f"= {self.pvalue:.4g}"
        return (
            f"Wald test ({self.cov_type} covariance) that {self.hypothesis}\n"
            f"F({self.df_num}, {round(self.df_denom, 1)}) = {self.statistic:.5g}, p {p}"
        )

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def wald(
    inference: Inference,
    positions: Sequence[int],
    loadings: Floats,
    across: Floats,
    values: Floats | float,
    hypothesis: str,
) -> WaldTest:
    """Test that `across` @ (the combinations `loadings` at each quantile in turn) = `values`."""
    inference.require_covariance("A Wald test")
    model, cov = inference.model, inference.covariance(loadings, positions, across)
    if np.isnan(cov).any():
        raise UnavailableError(
            f"Cannot test that {hypothesis}: a standard error that it needs could not be "
            "estimated. The notes in summary() say why."
        )
    excess = across @ (model.params[positions] @ loadings.T).ravel() - values
    scale = np.sqrt(np.maximum(cov.diagonal(), 1e-300))
    spectrum, axes = np.linalg.eigh(cov / np.outer(scale, scale))
    if not spectrum[0] > 1e-13 * spectrum[-1]:
        raise UnavailableError(
            f"Cannot test that {hypothesis}: the covariance of its {len(across)} restrictions is "
            "singular. There must be more clusters or draws than restrictions."
        )
    df_num = len(across)
    statistic = float(((excess / scale) @ axes) ** 2 @ (1 / spectrum)) / df_num
    df_denom = inference.df_denom(loadings, positions, across)
    pvalue = f_pvalue(statistic, df_num, df_denom)
    return WaldTest(hypothesis, statistic, pvalue, df_num, df_denom, inference.method.cov_type)


class Hypothesis(NamedTuple):
    """`across` times the terms at each of `positions` in turn is `values`."""

    positions: list[int]
    across: Floats
    values: Floats
    labels: list[str]  # of each restriction
    text: str


def read_hypothesis(model: Model, positions: Sequence[int], given: Restrictions) -> Hypothesis:
    """A bare term stands for itself at each quantile, and term[tau] for it at that one."""
    terms, taus = model.term_names, [model.taus[at] for at in positions]
    p, count = len(terms), len(positions)
    tagged = [f"{term}[{tau:.12g}]" for tau in taus for term in terms] if count > 1 else []
    parts = [given] if isinstance(given, str) else given
    if isinstance(parts, list | tuple) and all(isinstance(part, str) for part in parts):
        advice = f" For one quantile write {tagged[-1]}." if tagged else ""
        R, q = linear_constraints(given, terms + tagged, advice)
        text = ", ".join(parts)
    else:
        R, q = hypothesis_matrices(given, terms, tagged)
        text = ", ".join(f"{spelt(row, terms + tagged)} = {value:zg}" for row, value in zip(R, q))
    rows, values = [], []
    for row, value in zip(R, q):
        specific = row[p:] if tagged else 0.0
        for at in np.eye(count) if row[:p].any() else np.zeros((1, count)):
            rows.append(np.kron(at, row[:p]) + specific)
            values.append(value)
    across = np.array(rows)
    if not across.any(axis=1).all():
        raise ArgumentError(f"A restriction in {text!r} has no term.")
    dropped = ~model.coordinates.kept[model.terms]
    if (mentioned := across.reshape(-1, p).any(axis=0) & dropped).any():
        raise ArgumentError(f"Cannot test {listing(np.array(terms)[mentioned])}: it was dropped.")
    labels = [f"{spelt(row, tagged or terms)} = {value:zg}" for row, value in zip(across, values)]
    text += "" if "=" in text else " = 0"
    if count > 1 and R[:, :p].any():
        text += f" at tau {listing(f'{tau:g}' for tau in taus)}"
    needed = np.flatnonzero(across.reshape(len(across), count, p).any(axis=(0, 2)))
    across = across.reshape(len(across), count, p)[:, needed].reshape(len(across), -1)
    return Hypothesis(
        [positions[at] for at in needed.tolist()], across, np.array(values), labels, text
    )


def written_test(inference: Inference, positions: Sequence[int], given: Restrictions) -> WaldTest:
    positions, across, values, _, text = read_hypothesis(inference.model, positions, given)
    unit = across / np.linalg.norm(across, axis=1, keepdims=True)
    if np.linalg.matrix_rank(unit) < len(across):
        raise ArgumentError(f"The restrictions in {text!r} repeat or contradict one another.")
    return wald(inference, positions, inference.model.term_loadings, across, values, text)


def slopes(model: Model, terms: str | Sequence[str] | None) -> list[str]:
    kept = model.coordinates.kept[model.terms]
    estimated = [name for name, own in zip(model.term_names, kept) if own]
    if terms is None:
        constant = [model.design.spec.terms[at] for at in model.constant_terms()]
        if len(constant) > 1:
            raise ArgumentError(
                f"Without an intercept, {listing(constant)} stand in for one, and must differ "
                "across quantiles. Keep the intercept, or name the slopes in terms=."
            )
        names = [name for name in estimated if name not in constant]
    else:
        names = list(dict.fromkeys([terms] if isinstance(terms, str) else terms))
    if unknown := [name for name in names if name not in estimated]:
        raise ArgumentError(f"{unknown[0]!r} is not among the terms: {listing(estimated, 12)}.")
    if not names:
        raise ArgumentError("There is no slope to compare across quantiles.")
    return names


def equal_slopes(inference: Inference, positions: Sequence[int], names: list[str]) -> WaldTest:
    if len(positions) < 2:
        raise ArgumentError("Slopes can be compared only across two or more quantiles.")
    model = inference.model
    loadings = model.term_loadings[list(map(model.term_names.index, names))]
    across = np.kron(np.diff(np.eye(len(positions)), axis=0), np.eye(len(names)))
    taus = listing(f"{model.taus[at]:g}" for at in positions)
    subject = f"the slope of {names[0]} is" if len(names) == 1 else f"{len(names)} slopes are"
    return wald(inference, positions, loadings, across, 0.0, f"{subject} equal at tau {taus}")
