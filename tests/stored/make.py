"""Stores results in the current format, with what they answer: python -m tests.stored.make

Run it once for each new format version. The files of earlier versions are never rewritten.
"""

import json
import pickle
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import formulaq as fq
from formulaq.formula.design import coding, planning
from formulaq.storage.plain import FORMAT_VERSION
from tests.data import made_up

NEW = pd.DataFrame(
    {"x": [1.5, 4.0], "z": [0.0, -1.0], "w": 1.0, "g": ["c", "a"], "firm": [1, 0], "sum": 1.5}
)


def results():
    data = made_up(120).set_axis(pd.date_range("2020", periods=120, tz="UTC"))
    data.iloc[0, 0] = np.nan
    power = 2  # noqa: F841
    transforms = "y ~ center(x) + bs(z, df=4) + np.log(w) + C(g, Sum) + I((x - mean(x))^power)"
    small = fq.quantreg(
        "y ~ ns(x, df=2) + cr(z, df=3, constraints='center')", data, [0.3, 0.6], cluster="firm"
    )
    small.remove_data()
    with mock.patch.multiple(planning, _FEW_DUMMIES=0, _CHEAP_DUMMIES=0):
        crossed = fq.quantreg("y ~ x | firm + g", data, [0.4, 0.6], cov_type="robust")
    with mock.patch.object(coding, "is_worth_sparse", return_value=True):
        sparse = fq.quantreg("y ~ x + C(firm)", data, cov_type="kernel")
    lasso = fq.quantreg("y ~ x + z + w + g", data, [0.3, 0.5], penalty=fq.Lasso(exempt="x"))
    return {
        "set": fq.quantreg(transforms, data, [0.25, 0.5], weights="w", cov_type="hks"),
        "bootstrap": fq.quantreg(
            "y ~ poly(x, 2) + offset(z)", data, cov_type="bootstrap", n_boot=50, seed=1
        ),
        "rank": fq.quantreg("y ~ x + I(2 * x)", data, cov_type="rank"),
        "effects": fq.quantreg("y ~ x | firm + g", data, [0.4, 0.6], cov_type="hac"),
        "crossed": crossed,
        "sparse": sparse,
        "lasso": lasso,
        "selection": lasso.post_selection(),
        "constrained": fq.quantreg(
            "y ~ x + z", data, [0.5, 0.52], constraints="x + z = 1, x >= 0", noncrossing=True
        ),
        "iv": fq.iv_quantreg("y ~ g | x ~ I(x + z)", data, [0.4, 0.6], method="smoothed"),
        "powell": fq.censored_quantreg("y ~ x + z", data, [0.4, 0.6], left=4, right=data.x + 8),
        "peng-huang": fq.censored_quantreg("y ~ x", data, [0.4, 0.6], event=data.w > 0.8),
        "unconditional": fq.unconditional_quantreg("y ~ x | g", data, [0.4, 0.6]),
        "moments": fq.moments_quantreg("y ~ x | firm + g", data, [0.4, 0.6]),
        "decomposition": fq.decompose(
            "y ~ x", data, [0.4, 0.6], group=data.z > 0, n_boot=3, seed=1
        ),
        "path": fq.lasso_path("y ~ x + z", data, 0.4, [0.1, 0.01]),
        "without data": small,
        "covariance": fq.robust_cov(data, "~ log(x) + scale(z)", method="mm"),
        "mcd": fq.robust_cov(data.assign(sum=data.x + data.z), "~ x + z + sum", method=fq.MCD(0.8)),
        "mrcd": fq.robust_cov(data, "~ x + z + w", method="mrcd"),
        "em": fq.robust_cov(data, "~ x + z", method="t", missing="em"),
        "components": fq.robust_cov(data, "~ x + z + w", method="rocke").pca(2),
        "marginal effects": crossed.get_margeff(),
        "t test": crossed.t_test("x = 2"),
    }


def answers(result):
    if isinstance(result, fq.LassoPath):
        return np.ravel([fit.predict(NEW) for fit in result]).tolist()
    if isinstance(result, fq.PrincipalComponents):
        return np.ravel([*result.transform(NEW).to_numpy(), result.cutoffs]).tolist()
    tidy = result.tidy().select_dtypes("number")
    if isinstance(result, fq.RobustCovariance):
        parts = [tidy, result.mahalanobis(NEW), result.distances, result.robust_weights]
        parts += [] if hasattr(result, "bse") else [result.outliers(0.1)]
    elif isinstance(result, fq.MarginalEffects | fq.TTest):
        parts = [tidy]
    elif isinstance(result, fq.Decomposition):
        parts = [tidy, result.quantiles, result.conf_int(uniform=True)]
    elif result.cov_type == "none":
        parts = [tidy, result.predict(NEW), result.resid, result.post_selection().bse]
    elif not hasattr(result, "prsquared"):
        parts = [
            tidy,
            result.cov_params(),
            result.with_cov("robust").bse,
            result.resid,
            getattr(result, "scale", []),
        ]
    else:
        parts = [tidy, result.predict(NEW), result.prsquared]
        parts += [] if result.cov_type == "rank" else [result.cov_params()]
        if result.cov_type != "cluster":
            parts += [result.resid, result.with_cov("kernel").bse]
    return np.concatenate([np.ravel(part) for part in parts]).tolist()


if __name__ == "__main__":
    warnings.simplefilter("ignore", fq.FormulaqWarning)
    made, path = results(), Path(__file__).with_name(f"format_{FORMAT_VERSION}.pickle")
    with path.open("xb") as file:
        pickle.dump(made, file, protocol=4)
    path.with_suffix(".json").write_text(
        json.dumps({k: answers(v) for k, v in made.items()}) + "\n"
    )
