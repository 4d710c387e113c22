"""An estimate in words: the facts above the summary's tables and the notes below them."""

from formulaq._checks import counted, listing
from formulaq.covariance.state import OUTLIER_SHARE, CovarianceState


def facts(state: CovarianceState) -> dict[str, str]:
    tally = state.blueprint.tally
    rows = f"{state.n:,.10g}"
    if state.n != tally.kept:
        rows += f" (the weights of {tally.kept:,} rows)"
    if tally.rows > tally.kept:
        rows += f" ({tally.rows - tally.kept:,} dropped for missing values)"
    scale = "consistent at the normal" if state.consistent else "not made consistent at the normal"
    if state.correction != 1:
        scale += f" (factor {state.correction:.5g})"
    divisor = ", divided by the sum of weights" if state.divisor == "weights" else ""
    outcome = "converged in" if state.converged else "NOT converged after"
    count = state.count_outliers()
    found = {"Formula": state.blueprint.recipe.text} if state.has_formula else {}
    return found | {
        "Method": f"{state.method}{divisor}; {outcome} {counted(state.n_iter, 'iteration')}",
        "Observations": rows,
        "Scale": scale,
        "Outliers": f"{count:,.10g} ({count / state.n:.1%}) beyond distance {state.cutoff():.3g}, "
        f"as {OUTLIER_SHARE:.1%} of normal rows would be",
    }


def not_converged(state: CovarianceState) -> str:
    return (
        f"The iteration did not converge in {counted(state.n_iter, 'step')}, so this is not the "
        "estimate. Raise max_iter or tol; nearly collinear or heavily tied columns slow it."
    )


def hidden_cluster(state: CovarianceState) -> list[str]:
    if state.absorbed < 0.1 or state.absorbed * state.n < 10:
        return []
    return [
        f"About {state.absorbed:.0%} of the rows stand apart from the rest, yet near enough to "
        "draw the estimate in, so they are not flagged. The data may be skewed or hold two groups."
    ]


def notes(state: CovarianceState) -> list[str]:
    m = len(state.ellipsoid.A)
    breakdown = {
        "monotone": f"This method bears at most about {1 / (m + 1):.0%} of outliers, 1/(m + 1), if "
        "they cluster; more can hide one another. method='mm' bears up to 50%.",
        "mm": "This method bears up to 50% of outliers. Many outliers inflate its scale, and a "
        "large cluster near the main data may be taken for part of them.",
        "user": f"Weights with a rising u(r) r² bear at most about {1 / (m + 1):.0%} of clustered "
        "outliers, 1/(m + 1); under others the estimate depends on the start. method='mm' bears "
        "up to 50%.",
    }
    lines = [*state.blueprint.doubts, *hidden_cluster(state), breakdown[state.kind]]
    if not state.converged:
        lines.insert(0, not_converged(state))
    if state.left_out:
        lines.append(f"Left out, not being numeric: {listing(state.left_out, 12)}.")
    if state.errors().elliptical:
        lines.append(
            "With so many columns for the rows, or over 30, the standard errors assume that the "
            "data are elliptically symmetric."
        )
    if state.n < max(30, 5 * m):
        lines.append("The intervals rest on large-sample theory, and are rough with so few rows.")
    return lines
