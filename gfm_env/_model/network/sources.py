"""The keyword ``network``: a case, and the machine or converter behind each of its generators."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from gfm_env._model.checks import check_integer, check_names, check_number
from gfm_env._model.network.built_in import BUILT_IN, built_in
from gfm_env._model.network.case import Case, listed
from gfm_env._model.network.matpower import read_case
from gfm_env._model.parameters import Converter

MAX_SOURCES = 200
NETWORK_KEYS = ("case", "frequency", "machines", "converters")

_MACHINE_KEYS = ("bus", "rating", "inertia", "reactance", "damping")
FROM_POWER_FLOW = ("p_ref", "v_ref")
_CONVERTER_KEYS = (
    "bus",
    "rating",
    *(f.name for f in fields(Converter) if f.name not in (*FROM_POWER_FLOW, "frequency", "beta")),
)


@dataclass(frozen=True)
class Source:
    """A voltage behind a reactance, in per unit on its own rating, which is in MVA.

    `inertia` is H in s, and `damping` the power for one p.u. of speed. `converter` is None for a
    classical machine.
    """

    bus: int
    rating: float
    inertia: float
    reactance: float
    damping: float
    converter: Converter | None = None

    @property
    def name(self) -> str:
        return f"{'converter' if self.converter else 'machine'} {self.bus}"


@dataclass(frozen=True)
class Network:
    """A case, and its sources in the order of their buses. `frequency` is in Hz."""

    case: Case
    frequency: float
    sources: tuple[Source, ...]


def parse_network(given: Mapping[str, Any], default: Converter) -> Network:
    """Check the keyword. Converters take from `default` what they do not say themselves.

    With a built-in case, a list that is left out is the built-in one, at the buses still free.
    """
    check_names("network key", given, NETWORK_KEYS)
    frequency = given.get("frequency", default.frequency)
    default = replace(default, frequency=check_number("network.frequency", frequency, 1, 1000))
    lists = {kind: _entries(kind, given[kind]) for kind in NETWORK_KEYS[2:] if kind in given}
    if not isinstance(name := given["case"], str | Path):
        raise ValueError(
            f"network.case must be a file or one of {', '.join(BUILT_IN)}, got {name!r}"
        )
    if name in BUILT_IN:
        case, own = built_in(str(name))
        for kind in ("converters", "machines"):
            taken = {entry["bus"] for entries in lists.values() for entry in entries}
            free = [entry for bus, entry in own[kind].items() if bus not in taken]
            lists[kind] = [own[kind].get(one["bus"], {}) | one for one in lists.get(kind, free)]
    else:
        case = read_case(Path(name))
    sources = [_machine(entry) for entry in lists.get("machines", [])]
    sources += [_converter(entry, default) for entry in lists.get("converters", [])]
    _check_places([source.bus for source in sources], case)
    return Network(case, default.frequency, tuple(sorted(sources, key=lambda one: one.bus)))


def _entries(kind: str, entries: Any) -> list[dict[str, Any]]:
    if not isinstance(entries, Sequence) or not all(isinstance(one, Mapping) for one in entries):
        raise ValueError(f"network.{kind} must be a list of tables, got {entries!r}")
    for entry in entries:
        check_names(f"{kind} key", entry, _MACHINE_KEYS if kind == "machines" else _CONVERTER_KEYS)
        check_integer(f"the bus of each of the {kind}", entry.get("bus"), 0, 2**31)
    return [dict(entry) for entry in entries]


def _positive(entry: dict[str, Any], key: str, high: float, unit: str) -> float:
    if key not in entry:
        raise ValueError(f"the source at bus {entry['bus']} has no {key} ({unit})")
    name = f"the {key} at bus {entry['bus']}"
    return check_number(name, entry[key], high=high, positive=True, hint=unit)


def _machine(entry: dict[str, Any]) -> Source:
    return Source(
        int(entry["bus"]),
        _positive(entry, "rating", 1e15, "MVA"),
        _positive(entry, "inertia", 1e15, "H in s, on its own rating"),
        _positive(entry, "reactance", 100, "p.u. on its own rating"),
        check_number(f"the damping at bus {entry['bus']}", entry.get("damping", 0), 0),
    )


def _converter(entry: dict[str, Any], default: Converter) -> Source:
    bus, rating = int(entry["bus"]), _positive(entry, "rating", 1e15, "MVA")
    try:
        own = {key: value for key, value in entry.items() if key not in ("bus", "rating")}
        converter = replace(default, **own)
        check_number("converter.coupling", converter.coupling, positive=True, hint="p.u.")
    except ValueError as error:
        raise ValueError(f"the converter at bus {bus}: {error}") from None
    if converter.limiter == "fixed_angle":
        raise ValueError(
            f"the converter at bus {bus} has the limiter 'fixed_angle', whose current jumps at "
            "the limit, so that a network can have no solution. Use 'inductive' or 'resistive'"
        )
    inertia, damping = converter.swing_inertia, 1 / converter.droop
    return Source(bus, rating, inertia, converter.coupling, damping, converter)


def _check_places(buses: list[int], case: Case) -> None:
    if twice := sorted({bus for bus in buses if buses.count(bus) > 1}):
        raise ValueError(
            f"there are two sources at {listed(twice)}; one stands for all generators of a bus"
        )
    if bare := sorted(set(case.generator_buses) - set(buses)):
        raise ValueError(
            f"{case.name} has a generator at {listed(bare)}, for which no machine or converter "
            "is given"
        )
    if idle := sorted(set(buses) - set(case.generator_buses)):
        raise ValueError(f"{case.name} has no generator in service at {listed(idle)}")
    if not 2 <= len(buses) <= MAX_SOURCES:
        raise ValueError(f"a network needs 2 to {MAX_SOURCES} sources, got {len(buses)}")
