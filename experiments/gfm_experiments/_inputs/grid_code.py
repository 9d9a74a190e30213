"""Grid codes as files: named tests with limits. The example grid-code.toml explains the form."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gfm_env import Converter, Event, Scenario
from gfm_env._model.checks import check_either, check_names, check_number, check_version, located
from gfm_env._model.events import EVENT_COLUMNS, FAULT_TYPES, as_event, fault_sequences
from gfm_env._model.limiters import NO_LIMIT
from gfm_env._model.sequences import Thevenin, flow
from gfm_env._model.steady import load_angle, rest
from gfm_env._model.support import SAG_VOLTAGE
from gfm_env._model.text_files import read_text
from gfm_env._tasks.one_converter import DETAILED_REACTANCES, RideThroughTask
from gfm_experiments._inputs.config import MAX_BYTES, normalised, parse_toml
from gfm_experiments._inputs.grid_code_figures import FIGURES, Criterion

MAX_TESTS = 200

_KEYS = (*EVENT_COLUMNS, "degrees", "fault_type", "at", "p_ref", "limits")
_EITHER = ("degrees", "phase"), ("fault_type", "negative_voltage"), ("fault_type", "negative_phase")


def read_tests(path: Path, task: RideThroughTask) -> tuple[list[Scenario], list[Criterion]]:
    """The tests of a file on the task's own converter and grid, and their limits."""
    text, _ = read_text(path, MAX_BYTES)
    scenarios: list[Scenario] = []
    criteria: list[Criterion] = []
    with located(path):
        for name, test in _tables(parse_toml(text)).items():
            with located(f"the test {name!r}"):
                scenario, own = _read_test(name, normalised(test), task)
            criteria += [{"scenario": len(scenarios)} | one for one in own]
            scenarios.append(scenario)
    return scenarios, criteria


def _tables(document: dict[str, Any]) -> dict[str, Any]:
    check_version(document)
    for name, test in document.items():
        if not isinstance(test, Mapping):
            raise ValueError(f'{name} stands outside a test. Each test is a table, ["its name"]')
    if not 1 <= len(document) <= MAX_TESTS:
        raise ValueError(f"it has {len(document)} tests, and needs 1 to {MAX_TESTS}")
    return document


def _read_test(
    name: str, test: dict[str, Any], task: RideThroughTask
) -> tuple[Scenario, list[Criterion]]:
    check_names("key", test, _KEYS)
    has_voltage = bool(test.keys() & {"voltage", "negative_voltage"})
    limits, place = test.pop("limits", {}), test.pop("at", "terminal" if has_voltage else "source")
    check_names("place", [place], ("terminal", "source"))
    if not isinstance(limits, Mapping):
        raise ValueError(f"limits must be a table, as in {{ inertia = 2.5 }}, got {limits!r}")
    point = task.nominal(p_ref=test.pop("p_ref", None))
    grid = task.thevenin(task.grid.reactance, task.grid.x_over_r)
    if not rest(task.converter, p_ref := float(point.p_ref or 0), grid, math.nan).exists:
        raise ValueError(task.no_equilibrium(p_ref, grid))
    event, limits = _event(test), normalised(limits)
    criteria = [_criterion(key, limits, event, p_ref, task.converter) for key in limits]
    if place == "terminal":
        if not has_voltage or event.time[0] == event.time[-1]:
            raise ValueError(
                "the terminal is held at a voltage from the first row to the last, so it needs "
                'a voltage and two different times: give those, or say at = "source"'
            )
        event = _at_the_terminal(event, p_ref, grid, task)
    return task.nominal(event=event, p_ref=p_ref, name=name), criteria


def _event(test: dict[str, Any]) -> Event:
    columns = {name: test[name] for name in EVENT_COLUMNS if name in test}
    for pair in _EITHER:
        check_either({name: test.get(name) for name in pair})
    if "degrees" in test:
        degrees = np.ravel(np.array(test["degrees"], object))
        columns["phase"] = [math.radians(check_number("degrees", one)) for one in degrees]
    event = as_event(columns)
    if "fault_type" not in test:
        return event
    check_names("fault_type", [test["fault_type"]], FAULT_TYPES)
    if "voltage" not in test:
        raise ValueError("fault_type needs a voltage, to which the faulted phases fall")
    kind = FAULT_TYPES.index(test["fault_type"])
    positive, negative, turns = np.transpose([fault_sequences(kind, one) for one in event.voltage])
    turn = np.where(negative > 0, turns, turns[negative.argmax()])
    return replace(event, voltage=positive, negative_voltage=negative, negative_phase=turn)


def _at_the_terminal(event: Event, p_ref: float, grid: Thevenin, task: RideThroughTask) -> Event:
    """From its first row to its last, the source stands at the terminal and has the phase that the
    terminal had, as a grid simulator would. Then the grid's impedance is back."""
    if event.reactance is not None:
        raise ValueError('a voltage at the terminal leaves no reactance to set: say at = "source"')
    own = task.converter
    theta = load_angle(p_ref, own.v_ref, grid)
    internal = own.v_ref * math.cos(theta), own.v_ref * math.sin(theta)
    along, across = flow(NO_LIMIT, internal, grid, own.coupling, own.i_max).voltage
    columns = {name: getattr(event, name) for name in EVENT_COLUMNS if name != "reactance"}
    columns = {name: np.append(values, values[-1]) for name, values in columns.items()}
    columns["phase"][:-1] += math.atan2(across, along)
    least = max(own.coupling, DETAILED_REACTANCES[0] if task.plant == "detailed" else 1e-3)
    return Event(**columns, reactance=[*[least] * len(event.time), grid.reactance])


def _criterion(
    figure: str, limits: Mapping[str, Any], event: Event, p_ref: float, own: Converter
) -> Criterion:
    check_names("limit", [figure], FIGURES)
    highest = FIGURES[figure].highest_limit
    unit = "s, not ms" if FIGURES[figure].label.endswith("(s)") else "p.u., not %"
    limit = check_number(f"the limit of {figure}", limits[figure], 0, highest, hint=f"in {unit}")
    time = event.time
    criterion = {"figure": figure, "limit": limit, "p_ref": p_ref, "frequency": own.frequency}
    if figure in ("reactive_current", "response_time"):
        if "reactive_current" not in limits:
            raise ValueError("response_time needs a limit of reactive_current to respond to")
        sag = f"a sag of the positive sequence below {SAG_VOLTAGE:g} p.u."
        rows = _rows(event.voltage < SAG_VOLTAGE, figure, sag)
        last = rows[np.flatnonzero(np.diff(rows, append=-1) != 1)[0]]
        span = {"start": time[rows[0]], "end": time[last]}
        return criterion | span | {"current": limits["reactive_current"]}
    if figure == "jump_power":
        steps = np.diff(event.phase, prepend=0) * (np.diff(time, prepend=time[0]) == 0)
        first = _rows(steps != 0, figure, "a step of the phase")[0]
        room = min(own.p_max, own.i_max) - p_ref, p_ref - max(own.p_min, -own.i_max)
        rises = bool(steps[first] < 0)
        return criterion | {"start": time[first], "rises": rises, "room": room[not rises]}
    if figure == "inertia":
        return criterion | _first_ramp(time, event.frequency_offset) | {"droop": own.droop}
    return criterion | {"start": time[-1]}


def _first_ramp(time: np.ndarray, offset: np.ndarray) -> dict[str, float]:
    """It goes on through all the rows that lie on its line."""
    ramps = (np.diff(offset) != 0) & (np.diff(time) > 0)
    first = _rows(ramps, "inertia", "a ramp of the frequency")[0]
    if offset[first]:
        raise ValueError(
            f"a limit of inertia needs a ramp from the nominal frequency, not from an offset of "
            f"{offset[first]:g} Hz, whose droop power would count as inertia"
        )
    line = (time - time[first]) * offset[first + 1] / (time[first + 1] - time[first])
    last = first + np.isclose(offset, line, rtol=0.01)[first + 1 :].cumprod().sum()
    return {"start": time[first], "end": time[last], "change": offset[last]}


def _rows(found: np.ndarray, figure: str, what: str) -> np.ndarray:
    if not found.any():
        raise ValueError(f"a limit of {figure} needs {what}, and the event has none")
    return np.flatnonzero(found)
