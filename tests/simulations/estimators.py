"""The coverage of the further estimators: python -m tests.simulations.estimators [parts]"""

import os
import sys
import warnings
from functools import partial
from statistics import NormalDist

import numpy as np
import pandas as pd

import formulaq as fq
from tests.benchmarks.timing import show

REPLICATIONS = int(os.environ.get("REPLICATIONS", "500"))


def confounded(stream, n=250, p=150):
    """x1 to x3 drive the treatment, whose effect is 0.5, and move y too little to be selected."""
    X = stream.normal(size=(n, p))
    d = X[:, :3].sum(axis=1) + stream.normal(size=n)
    y = 0.5 * d + 0.4 * X[:, :3].sum(axis=1) + 2 * X[:, 3] + stream.standard_t(5, n)
    return pd.DataFrame(X, columns=[f"x{j + 1}" for j in range(p)]).assign(d=d, y=y)


def covers(fit, term, truth):
    """For each of its quantiles."""
    table = fit.tidy().set_index("term").loc[[term]]
    return ((table.lower <= truth) & (truth <= table.upper)).tolist()


def rates(replicate, count=REPLICATIONS):
    with warnings.catch_warnings(action="ignore", category=fq.FormulaqWarning):
        found = [replicate(np.random.default_rng([1, number])) for number in range(count)]
    return [f"{100 * share:.1f}" for share in np.nanmean(found, axis=0)]


def selection():
    def replicate(stream):
        data, found = confounded(stream), []
        for fit in fq.quantreg("y ~ .", data, [0.25, 0.5], penalty=fq.Lasso(exempt="d")):
            plain = fq.quantreg(
                " + ".join(["y ~ d", *fit.selected]), data, fit.tau, cov_type="robust"
            )
            found += covers(fit.post_selection(), "d", 0.5) + covers(plain, "d", 0.5)
        return found

    show(
        ["double, tau 0.25", "single", "double, tau 0.5", "single"],
        [rates(replicate, 2 * REPLICATIONS)],
    )


def endogenous(stream, n=500, strength=1.0, clusters=None):
    """The coefficient of d at tau is 1 + 0.2 z(tau). `strength` is the instrument's."""
    shared = np.arange(n) % (clusters or n)
    u, v, z = ((stream.normal(size=n) + stream.normal(size=n)[shared]) / 2**0.5 for _ in range(3))
    x, d = stream.normal(size=n), 3 / (1 + np.exp(-(strength * z + 0.6 * u + 0.8 * v)))
    y = x + d + (1 + 0.2 * d) * u
    return pd.DataFrame(
        {"y": y, "x": x, "d": d, "z": z, "g": shared, "w": stream.uniform(0.3, 3, n)}
    )


def censored(stream, n=500, clusters=None):
    """The coefficient of x at tau is 1 + 0.25 z(tau). About 30% of either response is censored."""
    shared = np.arange(n) % (clusters or n)
    u, v = ((stream.normal(size=n) + stream.normal(size=n)[shared]) / 2**0.5 for _ in range(2))
    x, b = 2 / (1 + np.exp(-2 * v)), stream.integers(2, size=n)
    latent, end = x + 0.5 * b + (0.75 + 0.25 * x) * u, stream.uniform(-1.5, 6, n) + 0.5 * b
    columns = {
        "top": np.minimum(latent, 1.9),
        "time": np.minimum(latent, end),
        "event": latent <= end,
    }
    return pd.DataFrame(columns | {"x": x, "b": b, "g": shared, "w": stream.uniform(0.3, 3, n)})


TAUS = np.array([0.25, 0.5, 0.75])
Z = np.array([NormalDist().inv_cdf(tau) for tau in TAUS])
SETTINGS = {"independent": {}, "weighted": {"weights": "w"}, "50 clusters": {"cluster": "g"}}


def table(cases, count=REPLICATIONS):
    """Each case takes a stream, clusters and keywords, and says which intervals cover."""

    def row(name):
        cells = []
        for keywords in SETTINGS.values():
            replicate = partial(
                cases[name], clusters=50 if "cluster" in keywords else None, **keywords
            )
            cells.append(", ".join(rates(replicate, count)))
        return [name, *cells]

    show(["estimator", *SETTINGS], map(row, cases))


def instruments():
    def case(method, stream, clusters, **keywords):
        data = endogenous(stream, clusters=clusters)
        fits = fq.iv_quantreg("y ~ x | d ~ z", data, TAUS, method=method, **keywords)
        return covers(fits, "d", 1 + 0.2 * Z)

    table({method: partial(case, method) for method in ("inverse", "smoothed")})


def weak():
    def case(stream, clusters, **keywords):
        fits = fq.iv_quantreg(
            "y ~ x | d ~ z", endogenous(stream, strength=0.03, clusters=clusters), TAUS, **keywords
        )
        sets = fits.weak_iv_conf_set().reset_index()
        truth = sets.tau.map(dict(zip(TAUS, 1 + 0.2 * Z)))
        return np.isin(TAUS, sets.tau[(sets.lower <= truth) & (truth <= sets.upper)])

    table({"the weak-instrument set": case}, REPLICATIONS * 2 // 5)


def censoring():
    def case(formula, how, stream, clusters, **keywords):
        fits = fq.censored_quantreg(
            formula, censored(stream, clusters=clusters), TAUS, **how, **keywords
        )
        return np.where(fits.params.isna().any(), np.nan, covers(fits, "x", 1 + 0.25 * Z))

    powell, peng_huang = ("top ~ x + b", {"right": 1.9}), ("time ~ x + b", {"event": "event"})
    table({"Powell": partial(case, *powell), "Peng and Huang": partial(case, *peng_huang)})


def shifted(stream, n=1000, clusters=None):
    """y is normal with variance 2, so a shift in x moves each of its quantiles by 1."""
    shared = np.arange(n) % (clusters or n)
    u, x = ((stream.normal(size=n) + stream.normal(size=n)[shared]) / 2**0.5 for _ in range(2))
    return pd.DataFrame({"y": x + u, "x": x, "g": shared, "w": stream.uniform(0.3, 3, n)})


def short_panel(stream, groups, length):
    """The coefficient of x at tau is 1 + z(tau)."""
    unit, n = np.arange(groups).repeat(length), groups * length
    effects = stream.chisquare(1, groups)[unit]
    x = (effects + stream.chisquare(1, n)) / 2
    y = effects + x + (1 + x + effects) * stream.normal(size=n)
    columns = {"y": y, "x": x, "g": unit, "t": np.arange(n) % length}
    return pd.DataFrame(columns | {"w": stream.uniform(0.3, 3, groups)[unit]})


def treated_panel(stream, groups, length):
    """Treatment makes the spread five times as great: its coefficient at tau is 1 + 4 z(tau)."""
    unit, x = np.arange(groups).repeat(length), stream.binomial(1, 0.3, groups * length)
    y = stream.normal(size=groups)[unit] + x + (1 + 4 * x) * stream.normal(size=len(x))
    return pd.DataFrame({"y": y, "x": x, "g": unit})


def two_groups(stream, n=600, clusters=None):
    """A quarter of the rows are in group 1. `true_effects` has the answer."""
    data = shifted(stream, n, clusters).assign(group=lambda d: d.g % 4 == 0)
    u, data["x"] = data.y - data.x, data.x + 0.5 * data.group
    return data.assign(y=np.where(data.group, 0.3 + 1.5 * data.x, data.x) + u)


def true_effects(z):
    reference, counterfactual, other = 2**0.5 * z, 0.5 + 2**0.5 * z, 1.05 + 3.25**0.5 * z
    return np.c_[other - reference, other - counterfactual, counterfactual - reference]


def unconditional():
    def case(stream, clusters, **keywords):
        fits = fq.unconditional_quantreg(
            "y ~ x", shifted(stream, clusters=clusters), TAUS, **keywords
        )
        return covers(fits, "x", 1)

    table({"unconditional": case})


def moments():
    def row(panel, slope, groups, length, **keywords):
        def replicate(stream):
            fits = fq.moments_quantreg("y ~ x | g", panel(stream, groups, length), TAUS, **keywords)
            bias = fits.params.iloc[0, 0] - 1 - slope * Z[0]
            return [*covers(fits, "x", 1 + slope * Z), 10 * bias]

        return [f"{panel.__name__}, {groups} x {length}", str(keywords or ""), *rates(replicate)]

    rows = [
        row(short_panel, 1, 100, 50),
        row(short_panel, 1, 100, 50, weights="w"),
        row(short_panel, 1, 100, 10),
        row(short_panel, 1, 100, 10, jackknife="t"),
        row(treated_panel, 4, 50, 100),
    ]
    show(["groups x rows", "keywords", "0.25", "0.5", "0.75", "bias at 0.25, in thousandths"], rows)


def decomposition():
    def replicate(stream):
        gap = fq.decompose("y ~ x", two_groups(stream), TAUS, group="group", n_boot=50, seed=stream)
        limits, truth = (gap.conf_int(), gap.conf_int(uniform=True)), true_effects(Z).ravel()
        each, joint = (
            ((own.lower <= truth) & (truth <= own.upper)).to_numpy().reshape(3, 3) for own in limits
        )
        return [*each.mean(axis=0), *joint.all(axis=0)]

    effects = ["total", "structure", "composition"]
    show(
        [*effects, *(f"{name}, band" for name in effects)],
        [rates(replicate, REPLICATIONS * 2 // 5)],
    )


def marginal_effects():
    def case(stream, clusters, **keywords):
        data = shifted(stream, 500, clusters)
        data["y"] += 0.5 * data.x**2
        effects = fq.quantreg("y ~ ns(x, df=2) + I(x^2)", data, TAUS, cov_type="robust", **keywords)
        weights = data.w if "weights" in keywords else None
        return covers(effects.get_margeff(), "x", 1 + np.average(data.x, weights=weights))

    table({"marginal effects": case})


if __name__ == "__main__":
    parts = [selection, instruments, weak, censoring, unconditional, moments, decomposition]
    for part in [*parts, marginal_effects]:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
