"""PSS/E's dynamic data, of which only what a classical machine needs is read."""

import math
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from gfm_env._model.checks import located
from gfm_env._model.network.formats.cases import MAX_BYTES
from gfm_env._model.network.formats.psse import FIELD
from gfm_env._model.text_files import read_text

# How many constants a model has, and which of them are H, D and X′d.
_ROUND, _SALIENT = (14, 4, 5, 8), (12, 3, 4, 7)
MODELS = {
    "GENROU": _ROUND,
    "GENROE": _ROUND,
    "GENSAL": _SALIENT,
    "GENSAE": _SALIENT,
    "GENCLS": (2, 0, 1),
}
_INFINITE_BUS = 1e9  # The H in s that stands for a GENCLS with none, as PSS/E reads that.


class Rotor(NamedTuple):
    """Per unit on the unit's MBASE. Without a `reactance`, the case's source impedance counts."""

    inertia: float
    damping: float
    reactance: float | None = None


class Dynamics(NamedTuple):
    """The machines by bus and id, and the number of records of each other model."""

    name: str
    rotors: dict[tuple[int, str], Rotor]
    unread: Counter[str]


def read_dynamics(path: Path) -> Dynamics:
    text, _ = read_text(path, MAX_BYTES)
    with located(path):
        return _parse(path.name, text.replace("\u2212", "-"))


@lru_cache(maxsize=8)
def _parse(name: str, text: str) -> Dynamics:
    dynamics = Dynamics(name, {}, Counter())
    for line, fields in _records(text):
        with located(f"line {line}"):
            if len(fields) < 2 or not MODELS.keys().isdisjoint(fields[2:]):
                raise ValueError("a record is 'bus, model, id, constants', and must end with '/'")
            if (model := fields[1]) not in MODELS:
                dynamics.unread[fields[3] if model == "USRMDL" and fields[3:] else model] += 1
                continue
            rotor, unit = _rotor(model, fields[3:]), (int(_number(fields[0])), fields[2])
            if dynamics.rotors.setdefault(unit, rotor) != rotor:
                raise ValueError(f"the unit {unit[1]!r} at bus {unit[0]} has a machine already")
    if not dynamics.rotors and not dynamics.unread:
        raise ValueError("it has no records")
    return dynamics


def _records(text: str) -> Iterator[tuple[int, list[str]]]:
    """The fields of each, and the line on which it starts."""
    start, fields = 0, list[str]()
    for number, line in enumerate(text.split("\n"), 1):
        if line.lstrip().startswith(("//", "@!", "!", "#")):
            continue
        for field in FIELD.findall(line):
            if not field.startswith("/"):
                start = start if fields else number
                fields.append(field.strip("'\" \t").upper())
            elif fields:
                yield start, fields
                fields = []
    if fields and fields != ["Q"]:
        raise ValueError(f"line {start}: the last record has no '/', so the file may be cut short")


def _rotor(model: str, constants: list[str]) -> Rotor:
    count, *places = MODELS[model]
    if len(constants) != count:
        raise ValueError(f"{model} has {count} constants and then a '/', got {len(constants)}")
    numbers = list(map(_number, constants))
    rotor = Rotor(*(numbers[place] for place in places))
    if model == "GENCLS" and rotor.inertia == 0:
        rotor = rotor._replace(inertia=_INFINITE_BUS)
    if rotor.inertia <= 0 or rotor.damping < 0 or (model != "GENCLS" and numbers[places[-1]] <= 0):
        raise ValueError(f"H and X′d of {model} must be positive, and D must not be negative")
    return rotor


def _number(field: str) -> float:
    try:
        if math.isfinite(number := float(field.replace("D", "E"))):
            return number
    except ValueError:
        pass
    raise ValueError(f"{field!r} is not a number")
