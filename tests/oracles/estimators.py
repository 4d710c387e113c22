"""Records R's answers for the further estimators: python -m tests.oracles.estimators

Needs R with quantreg, survival and jsonlite.
"""

import subprocess
import tempfile
from pathlib import Path

from tests.data import real

HERE = Path(__file__).parent

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name in ("Boston", "mroz", "fringe", "Affairs", "CPS1985", "uis"):
            real(name).to_csv(Path(folder, f"{name}.csv"), index=False)
        script, answers = HERE / "estimators.R", HERE / "estimators.json"
        subprocess.run(["Rscript", script, folder, answers], check=True)
