"""Made-up data whose true slope is known at every quantile. A design's name lists its features."""

import zlib

import numpy as np
from scipy import signal, stats

ERRORS = {
    "t(3)": stats.t(3),
    "skewed": stats.lognorm(1),
    "cauchy": stats.cauchy(),
    "uniform": stats.uniform(),
}
# For each regressor: how to draw it, and the spread's value at 0 and its growth.
REGRESSORS = {
    "unequal spread": (lambda stream, n: stream.exponential(size=n), 1, 1),
    "proportional spread": (lambda stream, n: stream.lognormal(size=n), 0, 1),
    "long-tailed x": (lambda stream, n: stream.lognormal(size=n), 1, 0),
    "dummy on a fifth": (lambda stream, n: 1.0 * (stream.random(n) < 0.2), 1, 0),
    "dummy on 20 rows": (lambda stream, n: 1.0 * (np.arange(n) < 20), 1, 0),
    "dummy on 5 rows": (lambda stream, n: 1.0 * (np.arange(n) < 5), 1, 0),
    "wider dummy on 40 rows": (lambda stream, n: 1.0 * (np.arange(n) < 40), 1, 9),
}
WEIGHTS = {
    "lognormal weights": lambda stream, x: stream.lognormal(size=len(x)),
    "mild weights": lambda stream, x: stream.uniform(0.5, 2, len(x)),
    "decaying weights": lambda stream, x: 0.97 ** np.arange(len(x)),
    "kernel weights": lambda stream, x: np.exp(-0.5 * (x / 0.25) ** 2),
}


def draw(design, n, number):
    """The arguments of a fit, the labels of its clusters or None, and the slope at any tau."""
    stream = np.random.default_rng([zlib.crc32(design.encode()), n, number])
    features = design.split(", ")

    def chosen(options, default):
        return next((options[name] for name in features if name in options), default)

    def count(pattern):
        """The number in a feature such as "50 clusters"."""
        return next((k for k in range(1, 101) if pattern.format(k) in features), 0)

    law = chosen(ERRORS, stats.norm)
    regressor, base, growth = chosen(REGRESSORS, (lambda stream, n: stream.normal(size=n), 1, 0))
    x, errors, cluster = regressor(stream, n), law.rvs(size=n, random_state=stream), None
    treated = count("{} treated clusters")
    if n_clusters := count("{} clusters") or (treated and 50):
        cluster = np.arange(n) * n_clusters // n
        shared_x, shared_error = stream.normal(size=(2, n_clusters))[:, cluster]
        errors = (errors + shared_error) / np.sqrt(2)
        x = 1.0 * (cluster < treated) if treated else x if growth else (x + shared_x) / np.sqrt(2)
    if "autocorrelated" in features:
        x, errors = signal.lfilter([0.8], [1, -0.6], stream.normal(size=(2, n + 50)))[:, 50:]
    data, formula = {"y": 1 + x + (base + growth * x) * errors, "x": x}, "y ~ x"
    if terms := count("{} terms"):
        data |= {f"z{j}": stream.normal(size=n) for j in range(terms - 2)}
        formula = " + ".join([formula, *list(data)[2:]])
    if length := count("groups of {}"):
        data["group"], formula = np.arange(n) // length, f"{formula} | group"
        data["y"] += stream.normal(size=n)[data["group"]]
    if "rounded" in features:  # to a third of the errors' deviation
        data["y"] = np.round(3 * data["y"]) / 3
    weights = chosen(WEIGHTS, lambda stream, x: None)(stream, x)
    return (formula, data), weights, cluster, lambda tau: 1 + growth * law.ppf(tau)
