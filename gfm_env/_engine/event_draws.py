"""The events of the ride-through task as kernels hold them, and the five kinds that are drawn.

A drawn event stands in its scenario's record. One that is given stands in an array `tables` that
all environments of a batch share, from the record's `first_row` on.
"""

import math

import numpy as np

from gfm_env._engine.one_converter import NUMBERS
from gfm_env._model import EVENT_COLUMNS, events
from gfm_env._numerics import Record, between, inlined, jitable

KINDS = ("fault", "fault and line trip", "long sag", "phase jump", "frequency", "given")
_FAULT, _LINE_TRIP, _LONG_SAG, _PHASE_JUMP, _FREQUENCY, GIVEN = range(len(KINDS))

EVENT_SCENARIO = np.dtype(
    [(name, "f8") for name in (*NUMBERS, "theta_before")]
    + [("table", "f8", (4, len(EVENT_COLUMNS))), ("key", "u8")]
    + [(name, "i8") for name in ("first_row", "rows", "kind", "runs", "settles")]
)
"""`first_row` is −1 for an event in the record's own `table`."""

_DEGREE = math.pi / 180


@inlined
def cell(scenario: Record, tables: np.ndarray, row: int, column: int) -> float:
    """A number of the scenario's event."""
    if scenario.first_row < 0:
        value = scenario.table[row, column]
    else:
        value = tables[scenario.first_row + row, column]
    return scenario.reactance if math.isnan(value) else value


@inlined
def final_grid(scenario: Record, tables: np.ndarray, omega_n: float) -> tuple[float, float, float]:
    """Voltage, frequency offset and reactance from the last row on, all in p.u."""
    last = scenario.rows - 1
    return (
        cell(scenario, tables, last, events.VOLTAGE),
        cell(scenario, tables, last, events.FREQUENCY_OFFSET) * 2 * math.pi / omega_n,
        cell(scenario, tables, last, events.REACTANCE),
    )


@jitable
def draw_event(
    scenario: Record, pinned: Record, coupling: float, lot: float, key: np.uint64
) -> None:
    """Give a scenario the event that is pinned, or one of the kind that `lot` in [0, 1) picks."""
    scenario.first_row, scenario.rows, scenario.kind = pinned.first_row, pinned.rows, GIVEN
    if pinned.first_row >= 0:
        return
    scenario.rows, scenario.kind = 0, int(GIVEN * lot)
    sign, same = 1.0 if between(0.0, 1.0, key, 5) < 0.5 else -1.0, math.nan
    duration, voltage = between(0.1, 0.6, key, 6), between(0.0, 0.5, key, 7)

    if _is_rectangular(pinned):
        duration = duration if math.isnan(pinned.fault_duration) else pinned.fault_duration
        duration = duration if math.isnan(pinned.theta) else 0.0
        voltage = voltage if math.isnan(pinned.fault_voltage) else pinned.fault_voltage
        after = 1.0 if math.isnan(pinned.post_fault_voltage) else pinned.post_fault_voltage
        phase = 0.0 if math.isnan(pinned.phase_jump) else -pinned.phase_jump
        scenario.kind = _FAULT
        _add_sag(scenario, duration, voltage, 0.0)
        _add_row(scenario, duration, after, phase, 0.0, same)
    elif scenario.kind <= _LINE_TRIP:
        growth = between(1.3, 3.0, key, 8) if scenario.kind == _LINE_TRIP else 1.0
        after = scenario.reactance + (growth - 1) * (scenario.reactance - coupling)
        _add_sag(scenario, duration, voltage, between(-25.0, 25.0, key, 9) * _DEGREE)
        _add_row(scenario, duration, between(0.75, 1.0, key, 10), 0.0, 0.0, after)
        _add_row(scenario, duration + between(0.0, 0.5, key, 11), 1.0, 0.0, 0.0, after)
        scenario.table[0, events.REACTANCE] = scenario.table[1, events.REACTANCE] = (
            scenario.reactance
        )
    elif scenario.kind == _LONG_SAG:
        voltage = between(0.25, 0.85, key, 7)
        duration = between(0.5, 1.2 if voltage < 0.5 else 2.5, key, 6)
        _add_sag(scenario, duration, voltage, 0.0)
        _add_row(scenario, duration, 1.0, 0.0, 0.0, same)
    elif scenario.kind == _PHASE_JUMP:
        _add_row(scenario, 0.0, 1.0, sign * between(10.0, 60.0, key, 6) * _DEGREE, 0.0, same)
    else:
        size = between(0.3, 1.2, key, 6)
        reached = size / between(1.0, 4.0, key, 7)
        _add_row(scenario, 0.0, 1.0, 0.0, 0.0, same)
        _add_row(scenario, reached, 1.0, 0.0, sign * size, same)
        _add_row(scenario, reached + 0.5, 1.0, 0.0, sign * size, same)
        _add_row(scenario, reached + 1.5, 1.0, 0.0, 0.0, same)


@inlined
def _is_rectangular(pinned: Record) -> bool:
    """Whether an option of the post-fault tasks is given."""
    return not (
        math.isnan(pinned.fault_duration)
        and math.isnan(pinned.fault_voltage)
        and math.isnan(pinned.post_fault_voltage)
        and math.isnan(pinned.phase_jump)
        and math.isnan(pinned.theta)
    )


@jitable
def _add_sag(scenario: Record, duration: float, voltage: float, phase: float) -> None:
    _add_row(scenario, 0.0, voltage, phase, 0.0, math.nan)
    _add_row(scenario, duration, voltage, phase, 0.0, math.nan)


@jitable
def _add_row(
    scenario: Record, time: float, voltage: float, phase: float, offset: float, reactance: float
) -> None:
    row, table = scenario.rows, scenario.table
    table[row, events.TIME], table[row, events.VOLTAGE] = time, voltage
    table[row, events.PHASE], table[row, events.FREQUENCY_OFFSET] = phase, offset
    table[row, events.REACTANCE] = reactance
    scenario.rows += 1
