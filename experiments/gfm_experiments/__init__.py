"""Evaluation, training and studies. Each `gfm` command is one call of a function here."""

import re as _re
from importlib import import_module as _import_module
from pathlib import Path as _Path
from typing import Any

# The names are those of the stub. They load on first use, which keeps `gfm --help` quick.
_STUB = _Path(__file__).with_suffix(".pyi").read_text("utf-8")
_HOMES = {name: home for home, name in _re.findall(r"from (\S+) import \W*(\w+)", _STUB)}

__all__ = sorted(_HOMES.keys() - {"SB3VecEnv"})  # A star import must work without the `rl` extra.


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name == "SB3VecEnv":
        _import_module(f"{__name__}._system.extras").require("rl", name)
    return getattr(_import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return list(__all__)
