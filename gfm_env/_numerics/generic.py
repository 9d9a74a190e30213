"""Functions that take numbers, arrays and CasADi's symbols alike, and compile into kernels.

With them a law is written once for the plants, the analysis and both MPCs.
"""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload


def _generic(name: str, compiled: Callable[..., float]) -> Callable[..., Any]:
    """A symbol has the function as a method, and everything else gets NumPy's."""
    plain = getattr(np, name)

    def function(value: Any, *more: Any) -> Any:
        return getattr(value, name)(*more) if hasattr(value, name) else plain(value, *more)

    def typed(*_: Any) -> Callable[..., float]:
        return compiled

    typed.__signature__ = inspect.signature(compiled)  # type: ignore[attr-defined]
    overload(function)(typed)
    return function


sin = _generic("sin", lambda angle: math.sin(angle))
cos = _generic("cos", lambda angle: math.cos(angle))
arcsin = _generic("arcsin", lambda value: math.asin(value))
arctan = _generic("arctan", lambda value: math.atan(value))
sqrt = _generic("sqrt", lambda value: math.sqrt(value))
larger = _generic("fmax", lambda one, other: one if one > other else other)
smaller = _generic("fmin", lambda one, other: one if one < other else other)
