"""pandapower's JSON files. Buses keep their index as their number."""

import json
import re
from typing import Any

from gfm_env._model.network.case import Case
from gfm_env._model.network.formats.elements import case_of, parse

_SWITCHED = {"l": "line", "t": "trafo"}
_ENDS = ("fr", "to")
_HARMLESS = re.compile(r"`(res_|switch|measurement|group|\w*_cost|\w*geodata)|\bcost")


def read_json(name: str, text: str) -> Case:
    """`powerio` reads the elements. It leaves out switches and the solved voltages."""
    try:
        document = json.loads(text)
        net = document["_object"]
        switches, solved, buses = (_rows(net, key) for key in ("switch", "res_bus", "bus"))
        opened = [one for one in switches.values() if one["et"] in _SWITCHED and not one["closed"]]
        for kind, table in _SWITCHED.items():
            _switch_off(net, table, {one["element"] for one in opened if one["et"] == kind})
    except (KeyError, TypeError, RecursionError):
        raise ValueError("it is not a network as pandapower's to_json writes it") from None
    network, findings = parse(json.dumps(document), "pandapower-json")
    for bus in network["buses"]:  # The library counts them from 1.
        if (result := solved.get(bus["id"] - 1, {})).get("vm_pu"):
            bus["vm"], bus["va"] = result["vm_pu"], result["va_degree"] or 0.0
    for branch in network["branches"]:  # A transformer's iron lies between its two halves.
        if branch["tap"] and (own := branch["charging"]):
            own |= {
                f"{k}_{end}": (own[f"{k}_fr"] + own[f"{k}_to"]) / 2 for k in "gb" for end in _ENDS
            }
    for one in switches.values():
        if one["et"] == "b" and {one["bus"], one["element"]} <= buses.keys():
            ohms = buses[one["bus"]]["vn_kv"] ** 2 / network["base_mva"]
            ends = {"from": one["bus"] + 1, "to": one["element"] + 1}
            network["switches"].append(one | ends | {"x": (one.get("z_ohm") or 0) / ohms})
    notes = [one for one in findings if not _HARMLESS.search(one)]
    if opened:
        notes.append(f"{len(opened)} open switches take their branches out at both ends")
    try:
        return case_of(name, network, notes, first_bus=1)
    except ValueError as error:  # What was left out may be the cause.
        raise ValueError("; ".join([str(error), *notes])) from None


def _rows(net: dict[str, Any], name: str) -> dict[int, dict[str, Any]]:
    if name not in net:
        return {}
    table = json.loads(net[name]["_object"])
    rows = (dict(zip(table["columns"], row, strict=True)) for row in table["data"])
    return dict(zip(table["index"], rows, strict=True))


def _switch_off(net: dict[str, Any], name: str, indices: set[int]) -> None:
    if indices:
        table = json.loads(net[name]["_object"])
        for index in indices:
            table["data"][table["index"].index(index)][table["columns"].index("in_service")] = False
        net[name]["_object"] = json.dumps(table)
