"""The elements that `powerio` reads from a file, as the tables of a `Case`."""

import io
import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gfm_env._model.network import case as columns
from gfm_env._model.network.case import DC_LINES, WIDTHS, Case, Unit, listed

Element = dict[str, Any]

_KINDS = {"PQ": 1, "PV": 2, "REF": 3, "ISOLATED": 4}
_JUMPER = 1e-5  # The reactance of a closed switch, and of a branch without impedance, in p.u.


def parse(text: str, form: str) -> tuple[Element, list[str]]:
    """The lists of a network's elements by their kind, and what the library says of the file."""
    import powerio

    try:
        module = powerio.parse(io.StringIO(text), format=form)
    except powerio.PowerIOError as error:
        raise ValueError(str(error).split(" error: ", 1)[-1]) from None
    network = json.loads(powerio.serialize(module).text or "")["value"]["data"]
    return network, [finding.message for finding in module.diagnostics]


def case_of(
    name: str, network: Element, notes: list[str], ids: Sequence[str] = (), first_bus: int = 0
) -> Case:
    """`ids` are those of PSS/E's generators, and `first_bus` is what the library adds to a bus."""
    if any(line["in_service"] for line in network["hvdc"]):
        raise ValueError(DC_LINES)
    buses, stars = {bus["id"]: bus for bus in network["buses"]}, list[int]()
    branches = [*network["branches"]]
    branches += [one | {"in_service": one["closed"]} for one in network["switches"]]
    for wrapped in network["transformers_3w"]:
        one, star = wrapped.get("value", wrapped), max(buses) + 1
        legs = list(_legs(one, star))
        kind = "PQ" if any(_is_live(leg, buses) for leg in legs) else "ISOLATED"
        buses[star] = buses[legs[0]["from"]] | {"id": star, "kind": kind}
        branches, stars = branches + legs, [*stars, star - first_bus]

    bus = np.zeros((len(buses), WIDTHS["bus"]))
    rows = dict(zip(buses, bus, strict=True))
    for one in buses.values():
        rows[one["id"]][:] = one["id"], _KINDS[one["kind"]], 0, 0, 0, 0, 0, one["vm"], one["va"]
    stores = [one | {"p": one["ps"], "q": one["qs"]} for one in network["storage"]]
    for load in _in_service(network["loads"] + stores):
        rows[load["bus"]][[columns.LOAD_P, columns.LOAD_Q]] += _drawn(load, buses[load["bus"]])
    for shunt in _in_service(network["shunts"]):
        rows[shunt["bus"]][[columns.SHUNT_G, columns.SHUNT_B]] += shunt["g"], shunt["b"]
    if count := len(_in_service(stores)):
        notes.append(f"its {count} storage units are taken for loads")
    if count := len(_in_service(network["static_var_compensators"])):
        notes.append(f"its {count} static var compensators are left out")

    generators = network["generators"]
    regulating = [one for one in _in_service(generators) if one["voltage_regulation_on"]]
    held = {one["bus"]: one["vg"] for one in reversed(regulating)}
    remote = {one["bus"] for one in regulating if one["regulated_bus"] not in (None, one["bus"])}
    held |= {number: buses[number]["vm"] for number in remote if buses[number]["vm"] != 1}
    if unknown := sorted(number for number in remote if buses[number]["vm"] == 1):
        notes.append(f"the generators at {listed(unknown)} hold their own bus, not a remote one")
    gen = np.zeros((len(generators), WIDTHS["gen"]))
    for row, one in zip(gen, generators, strict=True):
        voltage = held.get(one["bus"], one["vg"])
        row[:] = one["bus"], one["pg"], one["qg"], 0, 0, voltage, one["mbase"], one["in_service"]
    branch = np.array([_branch_row(one) for one in branches], float).reshape(-1, WIDTHS["branch"])
    bus[:, columns.BUS] -= first_bus
    gen[:, columns.GEN_BUS] -= first_bus
    branch[:, [columns.FROM, columns.TO]] -= first_bus
    return Case(
        name,
        network["base_mva"],
        bus,
        gen,
        branch,
        units=list(_units(network, ids)) if ids else (),
        end_shunts=np.array([_end_shunts(one) for one in branches]),
        stars=stars,
        frequency=network["base_frequency"],
        notes=notes,
    ).in_service()


def _in_service(elements: list[Element]) -> list[Element]:
    return [one for one in elements if one["in_service"]]


def _is_live(branch: Element, buses: dict[int, Element]) -> bool:
    return bool(branch["in_service"]) and buses[branch["from"]]["kind"] != "ISOLATED"


def _drawn(load: Element, bus: Element) -> list[float]:
    """P and Q at the bus's stored voltage."""
    model, voltage = load.get("voltage_model") or {}, bus["vm"] or 1.0
    return [
        load[part]
        + model.get(f"{part}_constant_current", 0) * (voltage - 1)
        + model.get(f"{part}_constant_impedance", 0) * (voltage**2 - 1)
        for part in "pq"
    ]


def _legs(transformer: Element, star: int) -> Iterator[Element]:
    """A transformer with three windings, as three with two that meet at a new bus."""
    pairs, extras = [complex(z["r"], z["x"]) for z in transformer["z"]], transformer["extras"]
    for k, winding in enumerate(transformer["windings"]):
        impedance = sum(pairs) / 2 - pairs[(k + 1) % 3]
        is_on = transformer["in_service"] and extras.get("winding_in_service", [True] * 3)[k]
        iron = {"g_fr": transformer["mag_g"], "b_fr": transformer["mag_b"]} if k == 0 else {}
        yield winding | {
            "from": winding["bus"],
            "to": star,
            "r": impedance.real,
            "x": impedance.imag,
            "in_service": is_on,
            "charging": {key: value * winding["tap"] ** 2 for key, value in iron.items()},
            "extras": {"impedance_correction": extras.get("impedance_correction", [None] * 3)[k]},
        }


def _branch_row(branch: Element) -> list[float]:
    impedance = complex(branch.get("r", 0), branch.get("x", 0))
    tap, shift = branch.get("tap") or 1.0, branch.get("shift", 0)
    if table := branch.get("extras", {}).get("impedance_correction"):
        points = [one["value"] for one in table["points"]]
        factors = [complex(one["factor_re"], one["factor_im"]) for one in table["points"]]
        impedance *= complex(
            np.interp(tap if table["variable"] == "ratio" else shift, points, factors)
        )
    if abs(impedance) < 1e-9:
        impedance = 1j * _JUMPER
    ends, parts = (branch["from"], branch["to"]), (impedance.real, impedance.imag)
    return [*ends, *parts, 0, 0, 0, 0, tap, shift, branch["in_service"]]


def _end_shunts(branch: Element) -> list[complex]:
    half, tap = branch.get("b", 0) / 2, branch.get("tap") or 1.0
    own = branch.get("charging") or {"b_fr": half, "b_to": half}
    near, far = (complex(own.get(f"g_{end}", 0), own.get(f"b_{end}", 0)) for end in ("fr", "to"))
    return [near / tap**2, far]


def _units(network: Element, ids: Sequence[str]) -> Iterator[Unit]:
    """The library keeps those of PSS/E's fields that differ from their defaults."""
    kept = (network.get("detailed_connectivity") or {}).get("component_metadata", [])
    fields = {tuple(one["component"].values()): one["properties"] for one in kept}
    for generator, name in zip(network["generators"], ids, strict=True):
        own = fields.get(("generator", generator["uid"]), {})
        numbers = {"zx": 1, "xt": 0, "gtap": 1, "zr": 0, "rt": 0}
        x, step_up, tap, *losses = (float(own.get(f"psse_{k}", v)) for k, v in numbers.items())
        yield Unit(
            name.strip("'\" ").upper() or "1", x, step_up, tap if step_up else 1, any(losses)
        )
