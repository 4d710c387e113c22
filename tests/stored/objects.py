"""Pickles every kind of public object, with what each answers: python -m tests.stored.objects N

Run it once, on the commit that releases format N. Earlier files are never rewritten.
"""

import gzip
import pickle
import sys
import warnings
from pathlib import Path

import patsy

import formulaq as fq
from formulaq.sklearn import EllipticEnvelope, QuantileRegressor, RobustCov
from tests.released import calls
from tests.released.calls import CALLS, NEW, NUMERIC, plain, rows, student

SUMMARY_FORMATS = ("as_text", "as_html", "as_latex", "as_markdown", "as_csv")


def results():
    large = ("large", "many taus", "boston", "monitor", "cluster weighted")
    return {name: call() for name, call in CALLS.items() if not any(w in name for w in large)}


def predictions(made):
    coding = patsy.Treatment("b")  # noqa: F841
    own = fq.quantreg("y ~ student(x) + C(g, coding)", rows(), [0.5, 0.6], cov_type="kernel")
    with_patsy = pickle.loads(pickle.dumps(own))  # so that it holds references, not the objects
    fits = ("one tau", "offset", "collinear", "ill conditioned", "cluster", "without data")
    fits += ("xy bootstrap", "bootstrap rare level", "wild bootstrap weighted t")
    return {
        **{f"prediction of {name}": made[name].get_prediction(NEW) for name in fits},
        "prediction at the rows": made["zero weights"].get_prediction(),
        "prediction of one in a set": made["weights hks"][0.7].get_prediction(NEW),
        "prediction of a loaded fit": with_patsy.get_prediction(NEW),
        "own function": own,
    }


def others(made):
    records, steps = [], []
    fq.quantreg("y ~ x", rows(), options=fq.SolverOptions(monitor=records.append))
    fq.robust_cov(rows(), "~ x + y", options=fq.CovarianceOptions(monitor=steps.append))
    classes = [kind for kind in map(vars(fq).get, fq.__all__) if isinstance(kind, type)]
    try:
        made["engel iid"][0.123]
    except KeyError as error:
        unknown_tau = type(error)
    return {
        "one of a set": made["effects hks"][0.7],
        "summary": made["engel hks"].summary(),
        "summary of a covariance": made["cov mm"].summary(),
        "summary tables": made["one tau"].summary().tables,
        "wald test": made["engel hks"].test_equal_slopes(),
        "status": [fq.Status.OK, fq.Status.NO_INTERVAL | fq.Status.NOT_UNIQUE],
        "statuses": made["tied"].status.tolist(),
        "solver options": fq.SolverOptions(max_iter=7, start=[1, 2], monitor=True),
        "covariance options": fq.CovarianceOptions(tol=1e-5, start_a=[1, 2], monitor=3),
        "families": [fq.Huber(5, 2), fq.Minimax(0.2), fq.StudentT(3), fq.Tyler(), fq.MM(0.9)],
        "weight functions": fq.WeightFunctions(student, student),
        "records": [records[-1], steps[-1], CALLS["monitor draws"]()[-1]],
        "sandwich": made["engel hks"][0.5].sandwich,
        "model": made["one tau"].model,
        "views": made["effects cluster"].to_list(),
        "exceptions": [unknown_tau, *(kind for kind in classes if issubclass(kind, Exception))],
    }


def estimators():
    data = rows().dropna()
    unfitted = [QuantileRegressor(alpha=0.1), RobustCov(fq.MCD(0.8)), EllipticEnvelope()]
    return {
        "penalty": fq.Lasso("bic", standardize=False, exempt="x"),
        "high breakdown": [fq.MCD(0.8), fq.MRCD(0.9), fq.OGK(), fq.Rocke()],
        "scikit-learn": [one.fit(data[NUMERIC], data.y) for one in unfitted],
        "prediction with effects": fq.quantreg("y ~ x | firm", data).get_prediction(NEW),
    }


def objects():
    """make.py stores the results themselves."""
    made = results()
    return predictions(made) | others(made) | estimators()


def answers(value):
    """Beyond what a call's record holds: its wording, and what needs the stored rows."""
    if type(value) is list:
        return [answers(item) for item in value]
    if isinstance(value, fq.Summary):
        return [getattr(value, name)() for name in SUMMARY_FORMATS]
    if isinstance(value, fq.WeightFunctions | fq.Huber | fq.Minimax | fq.StudentT | fq.MM):
        return plain(fq.robust_cov(rows(), "~ x + z + y", method=value).cov)
    if isinstance(value, fq.QuantileFit | fq.QuantileFitSet):
        return plain(value) | _with_other_inference(value) | _wording(value)
    if isinstance(value, fq.RobustCovariance):
        return plain(value) | _wording(value)
    if isinstance(value, QuantileRegressor | RobustCov):
        method = value.predict if isinstance(value, QuantileRegressor) else value.mahalanobis
        return [repr(value), plain(method(NEW[NUMERIC].dropna()).tolist())]
    if isinstance(value, type):
        return value.__name__
    if isinstance(value, fq.Status):
        return [int(value), str(value)]
    return value.as_text() if hasattr(value, "as_text") else plain(value)


def _wording(result):
    return {"notes": result.notes, "repr": repr(result), "n_iter": plain(result.n_iter)}


def _with_other_inference(fit):
    try:
        drawn = fit.with_cov("bootstrap", n_boot=10, seed=1, boot_method="weighted")
        return {"drawn": plain(drawn.bse), "iid": plain(fit.with_cov("iid").bse)}
    except fq.UnavailableError:
        return {}


if __name__ == "__main__":
    warnings.simplefilter("ignore", fq.FormulaqWarning)
    path = Path(__file__).with_name(f"format_{sys.argv[1]}_objects.pickle.gz")
    stored = {name: pickle.dumps(value, protocol=4) for name, value in objects().items()}
    with path.open("xb") as file:
        file.write(gzip.compress(pickle.dumps(stored, protocol=4), mtime=0))
    loaded = {name: answers(pickle.loads(value)) for name, value in stored.items()}
    calls.write(path.with_name(f"format_{sys.argv[1]}_objects.json.gz"), loaded)
