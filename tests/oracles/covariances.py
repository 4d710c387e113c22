"""Records R's answers for the robust covariances: python -m tests.oracles.covariances

Needs R with robustbase, rrcov and jsonlite.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from formulaq.covariance import scales, subsets
from formulaq.covariance.estimators import mrcd
from tests.data import real

HERE = Path(__file__).parent


def contaminated(n, m):
    stream = np.random.default_rng([n, m])
    X = stream.normal(size=(n, m))
    X[: n // 6] = 0.7 * X[: n // 6] + 3
    return pd.DataFrame(X + 0.5 * np.roll(X, 1, axis=1))


def data_sets():
    sets = {
        name: real(name) for name in ("starsCYG", "bushfire", "wood", "milk", "coleman", "engel")
    }
    sets |= {"hbk": real("hbk").iloc[:, :3], "Prestige": real("Prestige").iloc[:, :4]}
    sets["milk"] *= 1000  # R's MRCD raises any scale to 0.001
    shapes = [(51, 3), (120, 10), (300, 20), (1500, 5), (40, 60)]
    return sets | {f"{n} x {m}": contaminated(n, m) for n, m in shapes}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name, data in data_sets().items():
            data.to_csv(Path(folder, f"{name}.csv"), index=False)
            if len(data) < data.shape[1]:  # R's own starts then rest on an arbitrary basis
                Z = mrcd.in_own_span(subsets.standardised(data.to_numpy().T, scales.qn)[0])
                starts = mrcd.starting_subsets(Z, int(np.ceil(0.75 * len(data))))
                np.savetxt(Path(folder, f"{name}.starts"), np.transpose(starts) + 1, "%d")
        script, answers = HERE / "covariances.R", HERE / "covariances.json"
        subprocess.run(["Rscript", script, folder, answers], check=True)
