"""The functions and constants that a formula may use without an import."""

import operator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from formulaq.formula.functions import (
    conversions,
    elementwise,
    factors,
    operators,
    summaries,
    vectors,
)
from formulaq.formula.functions.transforms import TRANSFORMS

_UFUNCS = "exp expm1 log2 log10 log1p sqrt sin cos tan sinh cosh tanh floor trunc sign abs"
_SPECIAL = {"plogis": "expit", "qlogis": "logit"}
_SPECIAL |= {"gamma": "gamma", "lgamma": "gammaln"}
_TEXT = {"toupper": "upper", "tolower": "lower", "nchar": "len", "trimws": "strip"}
_TEXT |= {"startsWith": "startswith", "endsWith": "endswith"}
_DATE_PARTS = {"year": "year", "quarter": "quarter", "month": "month", "yday": "dayofyear"}
_FROM_PATSY = ("Treatment", "Sum", "Helmert", "Poly", "Diff", "ContrastMatrix", "cr", "cc", "te")

# These take their arguments elementwise, so vectors among them are recycled.
ELEMENTWISE: dict[str, Any] = {
    "pmin": elementwise.pmin,
    "pmax": elementwise.pmax,
    "ifelse": elementwise.ifelse,
    "xor": elementwise.xor,
    "paste": elementwise.paste,
    "paste0": partial(elementwise.paste, sep=""),
    "%%": partial(operators.arithmetic, operator.mod),
    "%/%": partial(operators.arithmetic, operator.floordiv),
}
# Each of these gives a value for each row that depends on other rows.
NONLOCAL: dict[str, Any] = {
    "rank": summaries.rank,
    "cumsum": summaries.cumsum,
    "ave": summaries.ave,
    "rev": lambda x: vectors.Vector(vectors.items(x)[::-1]),
    "seq_along": lambda along_with: vectors.seq(along_with=along_with),
}
# These give the same for all rows, and are remembered from the fit.
STATISTICS: dict[str, Any] = {
    **{name: summaries.statistic(name) for name in ("median", "var", "min", "max")},
    "sd": summaries.statistic("std"),
    "mean": summaries.mean,
    "weighted.mean": summaries.weighted_mean,
    "quantile": summaries.quantile,
    "IQR": summaries.iqr,
    "mad": summaries.mad,
    "range": summaries.range_,
    "unique": summaries.unique,
    "length": lambda x: len(vectors.items(x)),
}
FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in _UFUNCS.split()},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2")},
    **{f"a{name}h": getattr(np, f"arc{name}h") for name in ("sin", "cos", "tan")},
    **{name: elementwise.special(own) for name, own in _SPECIAL.items()},
    **{name: elementwise.text_function(method) for name, method in _TEXT.items()},
    **{name: partial(conversions.date_part, part) for name, part in _DATE_PARTS.items()},
    **{name: getattr(patsy.builtins, name) for name in _FROM_PATSY},
    **dict.fromkeys(("I", "offset", "droplevels"), elementwise.identity),
    **dict.fromkeys(("factor", "as.factor", "ordered", "as.ordered"), factors.factor),
    **dict.fromkeys(("as.numeric", "as.double"), conversions.as_numeric),
    **ELEMENTWISE,
    **NONLOCAL,
    **STATISTICS,
    **TRANSFORMS,
    **factors.CONTRASTS,
    "C": factors.C,
    "relevel": factors.relevel,
    "interaction": factors.interaction,
    "addNA": factors.add_na,
    "cut": factors.cut,
    "c": vectors.combine,
    ":": vectors.colon,
    "seq": vectors.seq,
    "seq_len": lambda length_out: vectors.seq(length_out=length_out),
    "rep": vectors.rep,
    "cbind": vectors.cbind,
    "sort": summaries.sort,
    "diff": summaries.diff,
    "polym": TRANSFORMS["poly"],
    "pnorm": elementwise.pnorm,
    "qnorm": elementwise.qnorm,
    "dnorm": elementwise.dnorm,
    "is.element": elementwise.is_in,
    "sum": summaries.sum_,
    "log": elementwise.log,
    "ceiling": np.ceil,
    "round": elementwise.round_,
    "signif": elementwise.signif,
    "%in%": elementwise.is_in,
    "findInterval": elementwise.find_interval,
    "substr": elementwise.substr,
    "grepl": elementwise.grepl,
    "is.na": pd.isna,
    "is.finite": np.isfinite,
    "as.integer": conversions.as_integer,
    "as.logical": conversions.as_logical,
    "as.character": vectors.as_character,
    "as.Date": conversions.as_date,
    "difftime": conversions.difftime,
    "format": conversions.format_date,
}
CONSTANTS: dict[str, Any] = {
    **dict.fromkeys(("NA", "NaN", "NA_real_", "NA_integer_", "NA_character_"), np.nan),
    "TRUE": True,
    "FALSE": False,
    "T": True,
    "F": False,
    "NULL": None,
    "Inf": np.inf,
    "pi": np.pi,
    "np": np,
    "pd": pd,
}
# R's functions that a formula here does not have, and what to write for each.
ELSEWHERE = {
    "between": "x.between(low, high)",
    "match": "factor(x, levels=c(...)), or x.map({'a': 1})",
    "nrow": "length(x), of any column",
    "weekdays": "format(d, '%A')",
    "months": "format(d, '%B')",
    **dict.fromkeys(("lag", "L"), "x.shift(1), or x.groupby(unit).shift(1) in a panel"),
    "lead": "x.shift(-1), or x.groupby(unit).shift(-1) in a panel",
    **dict.fromkeys(("s", "lo", "qss", "rcs", "pspline"), "a spline, such as ns(x, df=4)"),
    "i": "C(g), or C(g):x for slopes by level",
    "if_else": "ifelse(test, yes, no)",
    **dict.fromkeys(("case_when", "recode", "switch"), "nested ifelse(), or x.map({'a': 1})"),
    **dict.fromkeys(("sub", "gsub"), "x.str.replace(pattern, text, regex=True)"),
    **dict.fromkeys(("sapply", "function", "Vectorize"), "a Python function, and call it by name"),
    **dict.fromkeys(("cummax", "cummin", "cumprod"), "the method, as in x.cummax()"),
    **dict.fromkeys(("rowSums", "rowMeans"), "the sum, as in I((a + b) / 2)"),
    "reorder": "factor(g, levels=c(...)) with the order that you want",
    **dict.fromkeys(("strata", "cluster"), "y ~ x | g for effects, or cluster='g' for errors"),
}
