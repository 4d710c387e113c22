"""python -m tests.benchmarks [quantiles | estimators | covariances | costs | out_of_core] [parts]

Needs the `bench` extra, and R with quantreg, conquer, MASS, robustbase, rrcov and jsonlite.
"""

import importlib
import sys

if __name__ == "__main__":
    for name in sys.argv[1:2] or ["quantiles", "estimators", "covariances", "costs"]:
        importlib.import_module(f"tests.benchmarks.{name}").main(sys.argv[2:])
