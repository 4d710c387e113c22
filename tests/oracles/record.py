"""Records R's and pyqreg's answers: python -m tests.oracles.record

Needs R with quantreg, MASS and jsonlite, and the `bench` extra.
"""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import patsy
from pyqreg import QuantReg

from tests.data import real

HERE = Path(__file__).parent
BOSTON = "medv ~ lstat + rm + crim + dis"
SCHOOLS = "math ~ income + english + expenditure"
BARRO = "y.net ~ lgdp2 + mse2 + Iy2 + gcony2"

MODELS = [
    ("engel", "food ~ income", None),
    ("engel", "log(food) ~ log(income)", "income"),
    ("barro", BARRO, None),
    ("Boston", BOSTON, None),
    ("Boston", BOSTON, "ptratio"),
    ("CASchools", SCHOOLS, None),
    ("CASchools", SCHOOLS, "teachers"),
    ("Guns", "log(violent) ~ prisoners + density + income", None),
]
NESTED = [
    ("barro", "y.net ~ lgdp2 + mse2", BARRO),
    ("Boston", "medv ~ lstat", BOSTON),
    ("CASchools", "math ~ income", SCHOOLS),
]
FORMULAS = {
    "Prestige": [
        "prestige ~ log(income) + sqrt(education)",
        "log(prestige) ~ exp(education / 10) + log(income, 2) + log10(income + 5000)",
        "prestige ~ poly(income, 2)",
        "prestige ~ poly(income, 3) + poly(education, 2, raw = TRUE)",
        "prestige ~ ns(income, df = 4)",
        "prestige ~ ns(education, knots = c(9, 12), Boundary.knots = c(7, 15))",
        "prestige ~ bs(income, df = 5)",
        "prestige ~ bs(education) + bs(women, knots = c(20, 50), degree = 2)",
        "prestige ~ scale(income) + scale(women, center = FALSE) + scale(education, scale = FALSE)",
        "prestige ~ income + offset(2 * education)",
        "prestige ~ . - census",
        "prestige ~ (income + education + women)^2",
        "prestige ~ education + I(education^2) + I(-women^2 / 100)",
        "prestige ~ type * income",
        "prestige ~ type / income",
        "prestige ~ type + income %in% type",
        "prestige ~ relevel(factor(type), ref = 'prof') + education",
        "prestige ~ 0 + type + education",
        "prestige ~ -1 + income + education",
        "prestige / education ~ I(income / 1000)",
        "prestige ~ education + I(women > 10 & income > 5000 | education > 14)",
        "prestige ~ education + I(!women > 30)",
        "prestige ~ income + I(type %in% c('prof', 'wc'))",
        "prestige ~ ifelse(women > 50, education, 0) + pmin(income, 9000)",
        "prestige ~ cut(education, c(0, 9, 12, 20)) + income",
        "prestige ~ I(income - mean(income)) + I(2 * census %% 7) + I(census %/% 1000)",
        "prestige ~ education + as.numeric(type == 'prof') + abs(women - 30)",
    ],
    "iris": ["Sepal.Length ~ .", "Sepal.Width ~ Species * Petal.Width + log(`Sepal.Length`)"],
    "mtcars": [
        "mpg ~ factor(cyl) + wt",
        "mpg ~ relevel(as.factor(gear), ref = '4') + hp:wt",
        "mpg ~ (wt + hp + qsec)^2 - hp:qsec + I(carb %in% 1:2)",
    ],
    "airquality": [
        "Ozone ~ Solar.R + poly(Wind, 2) + factor(Month)",
        "Temp ~ Wind + I(Ozone > 40) + is.na(Solar.R) + scale(Ozone)",
    ],
    "CPS1985": ["log(wage) ~ education + experience + I(experience^2) + gender * union + sector"],
}
COVARIANCES = [
    ("stackloss", ["Air.Flow", "Water.Temp", "Acid.Conc.", "stack.loss"], 5, None),
    ("hbk", ["X1", "X2", "X3", "Y"], 3, None),
    ("Boston", ["crim", "rm", "dis", "lstat", "medv"], 5, None),
    ("Boston", ["rm", "dis", "lstat"], 4, "rad"),
]


def record_r():
    job = {
        "models": [dict(zip(("data", "formula", "weights"), case)) for case in MODELS],
        "nested": [dict(zip(("data", "small", "large"), case)) for case in NESTED],
        "formulas": [{"data": d, "formula": f} for d, texts in FORMULAS.items() for f in texts],
        "covariances": [dict(zip(("data", "columns", "df", "weights"), c)) for c in COVARIANCES],
    }
    with tempfile.TemporaryDirectory() as folder:
        for name in {case["data"] for cases in job.values() for case in cases}:
            real(name).to_csv(Path(folder, f"{name}.csv"), index=False, na_rep="NA")
        Path(folder, "job.json").write_text(json.dumps(job))
        subprocess.run(["Rscript", HERE / "record.R", folder, HERE / "r.json"], check=True)


def record_pyqreg():
    cases = []
    for name, formula, cluster in [
        ("Guns", "np.log(violent) ~ prisoners + density + income", "state"),
        ("CASchools", SCHOOLS, "county"),
        ("wagepan", "lwage ~ educ + exper + union + hours", "nr"),
    ]:
        data = real(name).sort_values(cluster)
        y, X = patsy.dmatrices(formula, data)
        groups = data[cluster].factorize()[0].astype(np.int32)
        for tau in (0.5,):
            options = {"groups": groups.copy(), "kappa_type": "median"}
            fit = QuantReg(np.ravel(y), np.asarray(X)).fit(tau, "cluster", cov_kwds=options)
            case = {"data": name, "formula": formula, "cluster": cluster, "tau": tau}
            r = np.ravel(y) - np.asarray(X) @ fit.params
            # Rounding leaves some of its interpolated rows above the plane.
            above = data.index[(r > 0) & (r < 1e-6)].tolist()
            cases.append(case | {"bse": np.asarray(fit.bse).tolist(), "rounded_above": above})
    (HERE / "pyqreg.json").write_text(json.dumps(cases, indent=1) + "\n")


if __name__ == "__main__":
    record_r()
    record_pyqreg()
