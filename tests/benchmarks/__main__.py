"""python -m tests.benchmarks [quantiles | covariances | costs | out_of_core] [its parts]

Needs the `bench` extra, and R with quantreg, conquer, MASS, robustbase and jsonlite.
"""

import importlib
import sys

if __name__ == "__main__":
    for name in sys.argv[1:2] or ["quantiles", "covariances", "costs"]:
        importlib.import_module(f"tests.benchmarks.{name}").main(sys.argv[2:])
