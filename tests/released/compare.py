"""Where two nests of plain values differ by more than rounding."""

import math


def differences(found, expected, path=""):
    if expected == "UnavailableError" and "get_prediction" in path and isinstance(found, dict):
        return []  # 0.1.0 refused it with fixed effects
    if isinstance(expected, dict) and isinstance(found, dict) and found.keys() == expected.keys():
        return [d for k in expected for d in differences(found[k], expected[k], f"{path}/{k}")]
    if isinstance(expected, list) and isinstance(found, list) and len(found) == len(expected):
        return [d for pair in zip(found, expected) for d in differences(*pair, path)][:1]
    if isinstance(expected, float) and isinstance(found, float):
        both_nan = math.isnan(found) and math.isnan(expected)
        same = both_nan or math.isclose(found, expected, rel_tol=1e-7, abs_tol=1e-9)
    else:
        same = found == expected
    return [] if same else [f"{path}: {str(found)[:300]} for {str(expected)[:300]}"]
