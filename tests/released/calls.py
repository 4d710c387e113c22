"""A wide set of public calls, and all that their results answer, as plain values.

`python -m tests.released.calls 0.1.0`, run on the commit of that release, records them.
"""

import dataclasses
import gzip
import json
import sys
import warnings
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl

import formulaq as fq
from tests.data import FIVE, made_up, real

NEW = pd.DataFrame(
    {"x": [1.5, 4, np.nan], "z": [0.0, -1, 1], "w": 1.0, "g": ["c", "a", "b"], "firm": [1, 0, 2]}
).assign(rare=[0.0, 1, 0])
TWO = [0.3, 0.7]


def rows(n=400):
    """With gaps, zero weights, a rare level, ties and an index of its own."""
    data = made_up(n, seed=n).set_axis(np.arange(n)[::-1] * 3)
    data.iloc[[3, 50], 0] = np.nan
    position = np.arange(n)
    return data.assign(
        some=data.w.where(position % 9 > 0, 0.0),
        rare=(position % (n // 3) == 7).astype(float),
        rounded=data.y.round(),
    )


def fit(formula, tau=TWO, n=400, **keywords):
    return lambda: fq.quantreg(formula, rows(n), tau, **keywords)


def drawn(formula, tau=TWO, n=400, **keywords):
    return fit(formula, tau, n, cov_type="bootstrap", n_boot=60, seed=7, **keywords)


def engel(**keywords):
    return lambda: fq.quantreg("food ~ income", real("engel"), FIVE, **keywords)


def on_dask(**keywords):
    data = dd.from_pandas(rows(6000).reset_index(drop=True), npartitions=3)
    return fq.quantreg("y ~ poly(x, 2) + g", data, TWO, **keywords)


def cov(formula="~ x + z + y", n=400, **keywords):
    return lambda: fq.robust_cov(rows(n), formula, **keywords)


def monitored(**keywords):
    records = []
    options = fq.SolverOptions(monitor=records.append)
    fq.quantreg("y ~ x + z", rows(), TWO, options=options, **keywords)
    return [r for r in records if r.stage in ("done", "bootstrap")]


def covariance_records():
    records = []
    fq.robust_cov(rows(), "~ x + y", options=fq.CovarianceOptions(monitor=records.append))
    return records[-1].location


def without_data(call):
    def made():
        result = call()
        result.remove_data()
        return result

    return made


def student(r):
    return 8 / (5 + r * r)


NUMERIC = ["x", "z", "w"]
CALLS = {
    **{f"engel {name}": engel(cov_type=name) for name in ("iid", "kernel", "hks", "rank", "none")},
    "engel hac": engel(cov_type="hac", maxlags=3),
    "engel bootstrap": engel(cov_type="bootstrap", n_boot=100, seed=1),
    "engel bofinger": engel(cov_type="hks", bandwidth="bofinger", alpha=0.1),
    "engel bandwidth_alpha": engel(bandwidth_alpha=2.0),
    "engel interior point": engel(method="interior-point", cov_type="kernel"),
    "one tau": fit("y ~ x + z + g", 0.4),
    "defaults": lambda: fq.quantreg("y ~ x", rows()),
    "taus out of order": fit("y ~ x * g", [0.8, 0.2, 0.5], cov_type="hks"),
    "many taus": fit("y ~ x", np.arange(10, 90, 6) / 100, 3000, cov_type="kernel"),
    "no intercept": fit("y ~ 0 + x + z", cov_type="kernel"),
    "constant": fit("y ~ 1"),
    "weights": fit("y ~ x + z", weights="w"),
    "weights hks": fit("y ~ x + z", weights="w", cov_type="hks"),
    "weights kernel": fit("y ~ x + z", weights="w", cov_type="kernel"),
    "zero weights": fit("y ~ x + z", weights="some", cov_type="hks"),
    "zero weights kept": fit("y ~ x + z", weights="some", drop_zero_weights=False),
    "offset": fit("y ~ z + offset(2 * x)", cov_type="hks"),
    "collinear": fit("y ~ x + I(2 * x) + z", cov_type="kernel"),
    "ill conditioned": fit("I(y + 1e7) ~ I(x + 1e4) + I((x + 1e4)^2)", cov_type="hks"),
    "transforms": fit("y ~ bs(x, df=4) + scale(z) + C(g, Sum) + np.log(w)", cov_type="hks"),
    "r functions": fit("y ~ cut(x, c(0, 2, 3, 6)) + ifelse(z > 0, z, 0) + I(w - mean(w))"),
    "factors": fit("y ~ relevel(g, ref='b') / x + ns(z, df=2) + I(firm %in% 1:3)", 0.45),
    "patsy transforms": fit("y ~ cr(x, df=3, constraints='center') + standardize(z)", 0.45),
    "tied": fit("rounded ~ g"),
    "start": fit("y ~ x + z", options=fq.SolverOptions(start=[1, 2, -1])),
    "large": fit("y ~ x + z + g", [0.1, 0.5], 60_000),
    "large weighted": fit("y ~ x + z + g", 0.9, 60_000, weights="w", cov_type="hks"),
    "cluster": fit("y ~ x + z", cluster="firm"),
    "hac": fit("y ~ x + z", cov_type="hac"),
    "rank": fit("y ~ x + z", 0.4, 120, cov_type="rank", alpha=0.1),
    **{
        f"effects {name}": fit("y ~ x + z | firm + g", cov_type=name)
        for name in ("iid", "kernel", "hks", "hac")
    },
    "effects cluster": fit("y ~ x + z | firm", cluster="firm"),
    "effects weighted": fit("y ~ x + z | firm:g", 0.5, weights="some", cov_type="kernel"),
    **{
        f"{name} bootstrap{label}": drawn(formula, boot_method=name, **keywords)
        for name in ("xy", "weighted", "wild")
        for label, formula, keywords in [
            ("", "y ~ x + z + g", {}),
            (" weighted t", "y ~ x + z", {"weights": "some", "boot_interval": "t"}),
            (" large", "y ~ x + z", {"n": 9000}),
            (" effects", "y ~ x + z | firm", {}),
            (" tied", "rounded ~ x + g", {}),
        ]
    },
    "bootstrap rare level": drawn("y ~ x + rare"),
    "bootstrap cluster": drawn("y ~ x + z", cluster="firm"),
    "bootstrap cluster weighted": drawn("y ~ x", n=5000, cluster="firm", boot_method="weighted"),
    "bootstrap interior point": drawn("y ~ x", 0.5, method="interior-point"),
    "bootstrap generator": lambda: fit("y ~ x")().with_cov(
        "bootstrap", n_boot=50, seed=np.random.default_rng(3)
    ),
    "with_cov": lambda: fit("y ~ x + z")()[0.7].with_cov("hks", alpha=0.2),
    "with_cov stays clustered": lambda: fit("y ~ x", cluster="firm")().with_cov(
        "bootstrap", n_boot=50, seed=2
    ),
    "without data": without_data(fit("y ~ x + g", cov_type="hac")),
    "without data effects": without_data(fit("y ~ x | firm", cov_type="hks")),
    "dask": on_dask,
    "dask weights": lambda: on_dask(weights="w", cov_type="kernel"),
    "polars": lambda: fq.quantreg("y ~ x + g", pl.from_pandas(rows()), TWO),
    "dict": lambda: fq.quantreg("y ~ .", rows()[["y", "x", "z"]].to_dict("list"), 0.4),
    "arrays": lambda: fq.quantreg_arrays(rows().y.to_numpy(), rows()[NUMERIC].to_numpy(), TWO),
    "arrays frame": lambda: fq.quantreg_arrays(
        rows().y, rows()[NUMERIC], 0.4, intercept=False, weights="w", cov_type="hks"
    ),
    "arrays constant": lambda: fq.quantreg_arrays(rows().y, None, 0.31),
    "arrays bootstrap": lambda: fq.quantreg_arrays(
        rows().y, rows().x, cluster=rows().firm, cov_type="bootstrap", n_boot=50, seed=1
    ),
    "anova": lambda: fq.anova(fit("y ~ x")(), fit("y ~ poly(x, 2) + z", cov_type="hks")()),
    "monitor": monitored,
    "monitor draws": lambda: monitored(cov_type="bootstrap", n_boot=3, seed=1),
    "boston": lambda: fq.quantreg("medv ~ .", real("Boston"), [0.25, 0.9], cov_type="hks"),
    "wages": lambda: fq.quantreg("log(wage) ~ education + age + sector", real("CPS1985"), TWO),
    **{f"cov {name}": cov(method=name) for name in ("huber", "minimax", "t", "tyler", "mm")},
    "cov all columns": lambda: fq.robust_cov(rows()[[*NUMERIC, "g"]]),
    "cov array": lambda: fq.robust_cov(rows()[NUMERIC].to_numpy(), method=fq.StudentT(3)),
    "cov options": cov(method=fq.Huber(5, 2), divisor="weights", correction="none", alpha=0.1),
    "cov factor": cov("~ log(x) + scale(y)", method=fq.Minimax(0.2), correction=2.0),
    "cov weights": cov(method=fq.MM(0.85), weights="firm"),
    "cov functions": cov(method=fq.WeightFunctions(student, student)),
    "cov large": cov(n=30_000, method=fq.Tyler()),
    "cov large mm": cov(n=30_000, method="mm"),
    "cov stopped": cov(options=fq.CovarianceOptions(max_iter=2, start_location=[3, 0, 7])),
    "cov hbk": lambda: fq.robust_cov(real("hbk"), method="mm"),
    "cov without data": without_data(cov(method="mm")),
    "cov dask": lambda: fq.robust_cov(dd.from_pandas(rows(6000)[NUMERIC], npartitions=3)),
    "cov monitor": covariance_records,
}

SHARED = "bse nobs resid tidy() conf_int() conf_int(0.2) summary()"
REGRESSION = (
    f"{SHARED} params tvalues pvalues wresid fittedvalues objective prsquared llf aic bic status "
    "df_resid df_model dropped cov_type formula tau model cov_params() conf_int(uniform=True) "
    "predict() predict(new) predict(new,rearrange=True) get_prediction(new) get_prediction() "
    "wald_test('x=2') summary(0.1,full=True) to_list()"
)
QUESTIONS = {
    fq.QuantileFit: f"{REGRESSION} sandwich boot_params fixed_effects",
    fq.QuantileFitSet: f"{REGRESSION} test_equal_slopes() test_equal_slopes(joint=False) "
    "contrast(*taus) wald_test('x[0.3]=x[0.7]') __getitem__(taus[1]).bse "
    "__getitem__(taus[1]).boot_params __getitem__(taus[1]).fixed_effects",
    fq.RobustCovariance: f"{SHARED} location cov corr a_inverse correction classical_location "
    "classical_cov standardized distances robust_weights outliers() outliers(0.2) converged "
    "mahalanobis(new) conf_int(of='cov') conf_int(of='corr')",
    fq.Prediction: "predicted se conf_int() summary_frame(0.1)",
}


def answers(result):
    """Each member's value, or the class of the error that it raises."""
    tau = getattr(result, "tau", None)
    known = {"result": result, "new": NEW, "taus": tau[:2] if isinstance(tau, list) else None}
    found = {}
    for question in QUESTIONS[type(result)].split():
        try:
            found[question] = plain(eval(f"result.{question}", known))
        except fq.FormulaqError as error:
            found[question] = type(error).__name__
    return found


def plain(value):
    value = value.compute() if hasattr(value, "dask") else value
    if type(value) in QUESTIONS:
        return answers(value)
    if isinstance(value, pd.Series | pd.DataFrame):
        some = value.iloc[:: len(value) // 12 + 1]
        names = [plain(value.name)] if value.ndim == 1 else [value.columns.name, *value]
        labels = [len(value), *map(str, [*names, *value.index.names, *some.index])]
        return {"labels": labels, "values": plain(some.to_numpy().tolist())}
    if isinstance(value, fq.Summary):
        return [table.as_csv() for table in value.tables]
    if hasattr(value, "__maketables_coef_table__"):
        return [plain(value.__maketables_coef_table__), value.__maketables_vcov_info__]
    if dataclasses.is_dataclass(value):
        return {name: plain(v) for name, v in vars(value).items() if name != "iteration"}
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.11g}")
    return int(value) if isinstance(value, fq.Status | np.integer) else value


def outcome(call):
    """What a call gives, and the classes of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fq.FormulaqWarning)
        result = call()
    ours = {w.category.__name__ for w in caught if issubclass(w.category, fq.FormulaqWarning)}
    with warnings.catch_warnings(action="ignore", category=fq.FormulaqWarning):
        return {"warnings": sorted(ours), "result": plain(result)}


def write(path, values):
    with path.open("xb") as file:
        file.write(gzip.compress(json.dumps(values).encode(), mtime=0))


def read(path):
    return json.loads(gzip.decompress(path.read_bytes()))


if __name__ == "__main__":
    path = Path(__file__).with_name(f"{sys.argv[1]}.json.gz")
    write(path, {name: outcome(call) for name, call in CALLS.items()})
