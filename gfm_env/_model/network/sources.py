"""The keyword ``network``: a case, and the machine or converter behind each of its generators."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from gfm_env._model.checks import check_integer, check_names, check_number, located
from gfm_env._model.network.built_in import BUILT_IN, built_in
from gfm_env._model.network.case import GEN_BASE, GEN_BUS, GEN_P, GEN_Q, Case, listed
from gfm_env._model.network.dynamics import left_out, machine_rows, merged_machine
from gfm_env._model.network.formats.cases import read_case
from gfm_env._model.network.formats.dyr import Dynamics, read_dynamics
from gfm_env._model.parameters import Converter

MAX_SOURCES = 200
NETWORK_KEYS = ("case", "dynamics", "frequency", "others", "machines", "converters")

_MACHINE_KEYS = ("bus", "rating", "inertia", "reactance", "damping")
FROM_POWER_FLOW = ("p_ref", "v_ref")
_CONVERTER_KEYS = (
    "bus",
    "rating",
    "power",
    *(f.name for f in fields(Converter) if f.name not in (*FROM_POWER_FLOW, "frequency", "beta")),
)
SOURCE_KEYS = {"machines": _MACHINE_KEYS, "converters": _CONVERTER_KEYS}

Entry = dict[str, Any]


@dataclass(frozen=True)
class Source:
    """A voltage behind a reactance, in per unit on its own rating, which is in MVA.

    `inertia` is H in s, and `damping` the power for one p.u. of speed. `converter` is None for a
    classical machine. `power` is that of a converter at a bus without a generator, in MW.
    """

    bus: int
    rating: float
    inertia: float
    reactance: float
    damping: float
    converter: Converter | None = None
    power: float = 0.0

    @property
    def name(self) -> str:
        return f"{'converter' if self.converter else 'machine'} {self.bus}"


@dataclass(frozen=True)
class Network:
    """A case, and its sources in the order of their buses. `frequency` is in Hz.

    Generators at a bus without a source count as a negative load. `netted` has the bus and the
    power in MVA of those that do so beside a source. `notes` are warnings.
    """

    case: Case
    frequency: float
    sources: tuple[Source, ...]
    netted: tuple[tuple[int, complex], ...]
    notes: tuple[str, ...]


def parse_network(given: Mapping[str, Any], default: Converter) -> Network:
    """Check the keyword. Converters take from `default` what they do not say themselves.

    With a built-in case, a list that is left out is the built-in one, at the buses still free.
    """
    check_names("network key", given, NETWORK_KEYS)
    lists = {kind: _entries(kind, given[kind]) for kind in SOURCE_KEYS if kind in given}
    for key in given.keys() & {"case", "dynamics"}:
        if not isinstance(given[key], str | Path):
            raise ValueError(f"network.{key} must be the name of a file, got {given[key]!r}")
    if (name := given["case"]) in BUILT_IN:
        if "dynamics" in given:
            raise ValueError(f"network.dynamics needs your own network.case, and not {name!r}")
        case, own = built_in(name)
        for kind in ("converters", "machines"):
            taken = {entry["bus"] for entries in lists.values() for entry in entries}
            free = [entry for bus, entry in own[kind].items() if bus not in taken]
            lists[kind] = [own[kind].get(one["bus"], {}) | one for one in lists.get(kind, free)]
    else:
        case = read_case(Path(name))
    machines, converters = lists.get("machines", []), lists.get("converters", [])
    notes = [f"{case.name}: {note}" for note in case.notes]
    frequency = given.get("frequency", default.frequency)
    check_number("network.frequency", frequency, 1, 1000)
    if "frequency" in given and case.frequency not in (None, frequency):
        notes.append(f"{case.name} states {case.frequency:g} Hz, which overrides network.frequency")
    default = replace(default, frequency=float(case.frequency or frequency))

    named = {entry["bus"] for entry in machines + converters}
    bare = [row for row, bus in enumerate(case.gen[:, GEN_BUS]) if bus not in named]
    if "dynamics" in given:
        dynamics = read_dynamics(Path(given["dynamics"]))
        machines, bare = _with_dynamics(case, dynamics, machines, bare)
        notes += left_out(case, dynamics)
    new, netted = _others(case, bare, {entry["bus"] for entry in machines}, given.get("others"))
    if netted and given["others"] == "converter":
        notes.append(
            f"{case.name}: at {listed(list(netted))}, generators without a machine stand beside "
            "one with, and count as a negative load, since a bus has one source"
        )
    sources = [*map(_machine, machines), *(_converter(one, default) for one in converters + new)]
    _check_places([source.bus for source in sources], converters, machines, case)
    sources.sort(key=lambda source: source.bus)
    return Network(case, default.frequency, tuple(sources), tuple(netted.items()), tuple(notes))


def _with_dynamics(
    case: Case, dynamics: Dynamics, machines: list[Entry], bare: list[int]
) -> tuple[list[Entry], list[int]]:
    """All machines, and the generators still bare. The file fills in what an entry leaves out."""
    rows, filled = machine_rows(case, dynamics), []
    for entry in machines + [{"bus": bus} for bus in rows if rows[bus][0] in bare]:
        is_whole = entry["bus"] not in rows or entry.keys() >= {"rating", "inertia", "reactance"}
        filled.append(
            entry if is_whole else merged_machine(case, dynamics, rows[entry["bus"]]) | entry
        )
    return filled, [row for row in bare if row not in rows.get(int(case.gen[row, GEN_BUS]), ())]


def _others(
    case: Case, bare: list[int], machine_buses: set[int], choice: Any
) -> tuple[list[Entry], dict[int, complex]]:
    """For the generators in the rows `bare`: new converters, and the power netted by a machine."""
    ratings: Counter[int] = Counter()
    netted: dict[int, complex] = {}
    if choice is not None:
        check_names("network.others", [choice], ("load", "converter"))
    elif bare:
        buses = case.gen[bare, GEN_BUS].astype(int).tolist()
        units = [f"{bus} '{case.units[row].name}'" for bus, row in zip(buses, bare, strict=True)]
        raise ValueError(
            f"{case.name} has a generator at {listed(sorted(set(buses)))}, for which no machine or "
            f"converter is given (by bus and id: {', '.join(units[:10])}). "
            "With network.others = 'load' such generators count as negative "
            "loads, and with 'converter' as grid-forming converters"
        )
    for generator in case.gen[bare]:
        if (bus := int(generator[GEN_BUS])) in machine_buses:
            netted[bus] = netted.get(bus, 0) + complex(generator[GEN_P], generator[GEN_Q])
        elif choice == "converter":
            ratings[bus] += generator[GEN_BASE]
    return [{"bus": bus, "rating": rating} for bus, rating in ratings.items()], netted


def _entries(kind: str, entries: Any) -> list[Entry]:
    if not isinstance(entries, Sequence) or not all(isinstance(one, Mapping) for one in entries):
        raise ValueError(f"network.{kind} must be a list of tables, got {entries!r}")
    for entry in entries:
        check_names(f"{kind} key", entry, SOURCE_KEYS[kind])
        check_integer(f"the bus of each of the {kind}", entry.get("bus"), 0, 2**31)
    return [dict(entry) for entry in entries]


def _positive(entry: Entry, key: str, high: float, unit: str) -> float:
    if key not in entry:
        raise ValueError(f"the source at bus {entry['bus']} has no {key} ({unit})")
    name = f"the {key} at bus {entry['bus']}"
    return check_number(name, entry[key], high=high, positive=True, hint=unit)


def _machine(entry: Entry) -> Source:
    return Source(
        int(entry["bus"]),
        _positive(entry, "rating", 1e15, "MVA"),
        _positive(entry, "inertia", 1e15, "H in s, on its own rating"),
        _positive(entry, "reactance", 100, "p.u. on its own rating"),
        check_number(f"the damping at bus {entry['bus']}", entry.get("damping", 0), 0),
    )


def _converter(entry: Entry, default: Converter) -> Source:
    bus, rating = int(entry["bus"]), _positive(entry, "rating", 1e15, "MVA")
    with located(f"the converter at bus {bus}"):
        own = {key: value for key, value in entry.items() if key not in _CONVERTER_KEYS[:3]}
        converter = replace(default, **own)
        check_number("converter.coupling", converter.coupling, positive=True, hint="p.u.")
        power = check_number("power", entry.get("power", 0))
    if converter.limiter == "fixed_angle":
        raise ValueError(
            f"the converter at bus {bus} has the limiter 'fixed_angle', whose current jumps at "
            "the limit, so that a network can have no solution. Use 'inductive' or 'resistive'"
        )
    inertia, damping = converter.swing_inertia, 1 / converter.droop
    return Source(bus, rating, inertia, converter.coupling, damping, converter, power)


def _check_places(
    buses: list[int], converters: list[Entry], machines: list[Entry], case: Case
) -> None:
    if twice := sorted({bus for bus in buses if buses.count(bus) > 1}):
        raise ValueError(
            f"there are two sources at {listed(twice)}; one stands for all generators of a bus"
        )
    generators = set(case.generator_buses)
    if unknown := sorted(set(buses) - set(case.buses)):
        raise ValueError(f"{case.name} has no {listed(unknown)} in service")
    if idle := sorted({entry["bus"] for entry in machines} - generators):
        raise ValueError(f"{case.name} has no generator in service at {listed(idle)}")
    if fixed := sorted({entry["bus"] for entry in converters if "power" in entry} & generators):
        raise ValueError(
            f"a converter at {listed(fixed)} takes the place of the generators there, and so has "
            "their power. The key 'power' is for a bus without one"
        )
    if not 2 <= len(buses) <= MAX_SOURCES:
        raise ValueError(f"a network needs 2 to {MAX_SOURCES} sources, got {len(buses)}")
