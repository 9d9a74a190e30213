"""How the project uses Numba.

Of fast-math only fused multiply-add is allowed, so a lane's result does not depend on the size of
its batch. Nothing uses threads, so a process can fork at any time.
"""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# NumPy's error model drops the zero check from divisions, which would keep loops scalar.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}


def inlined(function: Function) -> Function:
    """Leave a function as plain Python, and let kernels compile it into their loops."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


def jitable(function: Function) -> Function:
    """Leave a function as plain Python, and let kernels call it."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def kernel(function: Function, variant: str = "") -> Function:
    """Compile a function on its first call, and cache it on disk where that is possible.

    Numba checks only the kernel's own file for changes, not the functions that it calls. A digest
    of this package in the name keeps an upgrade from running stale laws.
    """
    function.__qualname__ = f"{function.__name__}_{variant}{_source_digest()}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # Neither the install nor the user's cache folder is writable.
        return cast(Function, numba.njit(**_OPTIONS)(function))


@cache
def _source_digest() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]
