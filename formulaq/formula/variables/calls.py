"""Calls a function of the catalogue by R's rules for arguments, with errors in R's words."""

import inspect
import operator
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from formulaq._checks import listing
from formulaq.formula.functions import operators
from formulaq.formula.functions.catalogue import FUNCTIONS
from formulaq.formula.functions.factors import Learn

_OURS = {id(function) for function in FUNCTIONS.values()}
_OVERFLOWING: dict[Any, operators.Binary] = {
    np.power: operator.pow,
    pow: operator.pow,
    np.multiply: operator.mul,
}


def is_ours(function: object) -> bool:
    return id(function) in _OURS


def call_ufunc(function: Any, arguments: list[Any], keywords: dict[str, Any]) -> Any:
    if function is np.square:
        function, arguments = np.power, [*arguments, 2]
    if function in _OVERFLOWING and len(arguments) == 2 and not keywords:
        return operators.arithmetic(_OVERFLOWING[function], *arguments)
    if function is pow or len(arguments) != function.nin:
        raise TypeError(f"{function.__name__}() takes {getattr(function, 'nin', 2)} unnamed")
    # NumPy would take a condition's exponential in float16, and refuses its sign.
    if not function.types[0].startswith("?") or function in (np.floor, np.ceil, np.trunc):
        arguments = list(map(operators.number, arguments))
    return function(*arguments, **keywords)


@cache
def _signature(function: Callable[..., Any]) -> inspect.Signature:
    return inspect.signature(function)


def call_as_in_r(
    name: str,
    function: Callable[..., Any],
    arguments: list[Any],
    keywords: dict[str, Any],
    learn: Learn | None = None,
) -> Any:
    """Named arguments may be shortened, and the others fill the places that those leave."""
    parameters = _signature(function).parameters.values()
    known = [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    offered = [own for own in known if own != "learn"]
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    named = {k if takes_any else _matched(name, k, offered): v for k, v in keywords.items()}
    if not any(p.kind is p.VAR_POSITIONAL for p in parameters):
        free = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
        free = [own for own in free if own not in named]
        if len(arguments) > len(free):
            raise TypeError(f"{name}() was given too many arguments. It takes {_spelt(offered)}")
        named, arguments = named | dict(zip(free, arguments)), []
        for p in parameters:
            if p.name in offered and p.default is p.empty and p.name not in named:
                raise TypeError(f"{name}() needs its argument {_spelt([p.name])}")
    return function(*arguments, **named, **({"learn": learn} if "learn" in known else {}))


def _matched(function: str, keyword: str, offered: list[str]) -> str:
    matches = [own for own in offered if own.startswith(keyword)]
    if keyword in offered or len(matches) == 1:
        return keyword if keyword in offered else matches[0]
    takes = _spelt(offered) or "none"
    raise TypeError(f"{function}() has no argument {_spelt([keyword])} here. It takes {takes}")


def _spelt(names: list[str]) -> str:
    return listing((name.rstrip("_").replace("_", ".") for name in names), 12)
