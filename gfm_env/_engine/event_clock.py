"""Takes a plant through an event: its rows, its ramps, and what the terminal measures on the way.

Between two rows the plant sees a ramp as short stairs, each at its middle value.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gfm_env._engine.actions import DISTURBED_VOLTAGE
from gfm_env._engine.event_draws import cell, final_grid
from gfm_env._engine.one_converter import set_grid
from gfm_env._model import events
from gfm_env._model.parameters import STEP
from gfm_env._model.sequences import Thevenin, resistance_of
from gfm_env._numerics.compiler import Record, inlined, jitable
from gfm_env._numerics.functions import clip, squared, unit_phasor
from gfm_env._plants.blocks import has_failed
from gfm_env._plants.plant import Plant, phase_sizes
from gfm_env._tasks.one_converter import AFTERMATH

# The offset is that of the frequency, in p.u., and the turn is the negative sequence's phase.
_RAMPS = ("voltage", "offset", "reactance", "negative", "turn")
CLOCK_FLOATS = (
    "clock",  # s since the start of the event
    "deadline",  # when the present step ends
    "row_time",  # when the next row is reached
    "ramp_time",  # when the last one was
    *(f"{name}_{part}" for name in _RAMPS for part in ("start", "slope")),
    "phase_speed",  # p.u.
    "longest_stair",  # s
    "stair",
    "grid_phase",  # The source's angle φ.
    *("x_over_r", "first_reactance", "final_voltage", "final_negative_d", "final_negative_q"),
    # What the whole converter takes besides the common fields of a block.
    *("resistance", "negative_d", "negative_q", "v_set", "voltage_offset"),
    # What the terminal measures. The phasors are in the converter's frame.
    *("voltage_d", "voltage_q", "current_d", "current_q", "terminal_voltage", "reactive_power"),
    *("terminal_negative", "negative_current", "lowest_voltage", "highest_voltage", "current"),
    *("internal_voltage", "speed"),
)
CLOCK_INTEGERS = ("row", "length", "authority", "due", "moved")

_INSTANT = 1e-9  # s
# The longest on a ramp. A plant with loops takes no longer steps anyway: with stairs of this length
# for all, its lanes stay in step with those on a ramp.
_SHORT_STAIR = STEP / 2
_STAIR_ANGLE = 2e-4  # How far the stairs of a frequency ramp may put the source's angle off.

_OnLanes = Callable[[Record, int, Record, np.ndarray, np.ndarray], None]


class Clock(NamedTuple):
    """Both functions take a block, its number of lanes, the task, its scenarios and the tables.

    Attributes
    ----------
    begin
        Put zeroed lanes at rest, before the first row of their events.
    run
        Apply each lane's `jump`, take it to its `deadline`, and measure there. A row at the
        deadline counts as passed.
    """

    begin: _OnLanes
    run: _OnLanes


def event_clock(plant: Plant, follow: Callable[[Record, int, Record], None]) -> Clock:
    """`follow` takes a task's own states through each lane's `stair`, from its `grid_phase` on."""
    equilibrium, connect, place = plant.equilibrium, plant.connect, plant.place
    advance, terminal, stair_height = plant.advance, plant.terminal, plant.longest_stair

    @jitable
    def follow_ramps(block: Record, i: int, task: Record, time: float) -> None:
        """Give the plant the grid as it is at `time`."""
        since = time - block.ramp_time[i]
        voltage = max(block.voltage_start[i] + since * block.voltage_slope[i], 0.0)
        reactance = block.reactance_start[i] + since * block.reactance_slope[i]
        negative = complex(block.negative_start[i] + since * block.negative_slope[i])
        if negative != 0:
            negative *= unit_phasor(block.turn_start[i] + since * block.turn_slope[i])
        block.grid_speed[i] = offset_at(block, i, time) + block.phase_speed[i]
        is_same = voltage == block.grid_voltage[i] and reactance == block.reactance[i]
        if not is_same or negative != complex(block.negative_d[i], block.negative_q[i]):
            block.negative_d[i], block.negative_q[i] = negative.real, negative.imag
            block.resistance[i] = resistance_of(reactance, task.coupling, block.x_over_r[i])
            set_grid(block, i, task, voltage, reactance)
            connect(block, i, task, False)

    @jitable
    def aim(block: Record, i: int, task: Record) -> None:
        """θ_ref for the present impedance and frequency, at the final voltage."""
        power = block.p_ref[i] - offset_at(block, i, block.clock[i]) / task.droop
        negative = block.final_negative_d[i], block.final_negative_q[i]
        grid = Thevenin(block.final_voltage[i], block.reactance[i], block.resistance[i], negative)
        block.theta_eq[i] = equilibrium(task, power, grid, block.v_set[i]).theta

    @jitable
    def begin(
        block: Record, count: int, task: Record, scenarios: np.ndarray, tables: np.ndarray
    ) -> None:
        for i in range(count):
            _set_out(block, i, task, scenarios[i], tables)
            follow_ramps(block, i, task, 0.0)
            place(block, i, task)

    @inlined
    def measure(block: Record, i: int, task: Record) -> None:
        at = terminal(block, i, task)
        block.voltage_d[i], block.voltage_q[i] = at.voltage.real, at.voltage.imag
        block.current_d[i], block.current_q[i] = at.current.real, at.current.imag
        block.power[i], block.saturated[i], block.speed[i] = at.power, at.saturated, at.speed
        block.reactive_power[i] = (at.voltage * at.current.conjugate()).imag
        block.terminal_voltage[i] = voltage = math.sqrt(squared(at.voltage))
        block.terminal_negative[i] = math.sqrt(squared(at.negative_voltage))
        block.negative_current[i] = math.sqrt(squared(at.negative_current))
        lowest, highest = phase_sizes(at.voltage, at.negative_voltage)
        block.lowest_voltage[i], block.highest_voltage[i] = lowest, highest
        block.current[i] = phase_sizes(at.current, at.negative_current)[1]
        block.internal_voltage[i] = at.internal_voltage
        disturbed = (voltage < DISTURBED_VOLTAGE) | (voltage > task.highest_idle_voltage)
        block.authority[i] = (at.saturated | disturbed) & (not has_failed(block, i))

    @jitable
    def run(
        block: Record, count: int, task: Record, scenarios: np.ndarray, tables: np.ndarray
    ) -> None:
        while True:  # Its last round takes no time, and leaves the plant with the exact grid.
            for i in range(count if _mark_due(block, count) else 0):
                if block.due[i]:
                    _pass_rows(block, i, task, scenarios[i], tables, stair_height)
            busy = _plan_stairs(block, count, _SHORT_STAIR if task.has_loops else STEP)
            for i in range(count):
                if block.due[i]:
                    follow_ramps(block, i, task, block.clock[i] + 0.5 * block.stair[i])
            advance(block, count, task)
            block.jump[:count] = 0.0
            if not busy:
                break
            follow(block, count, task)
            omega_n = task.omega_n
            for i in range(count):
                block.clock[i] += block.stair[i]
                block.grid_phase[i] += omega_n * block.grid_speed[i] * block.stair[i]
        for i in range(count):
            if block.moved[i]:
                aim(block, i, task)
                block.moved[i] = False
        for i in range(count):
            measure(block, i, task)

    return Clock(begin, run)


@inlined
def offset_at(block: Record, i: int, time: float) -> float:
    """The source's frequency offset, in p.u."""
    return block.offset_start[i] + (time - block.ramp_time[i]) * block.offset_slope[i]


@inlined
def _set_out(block: Record, i: int, task: Record, scenario: Record, tables: np.ndarray) -> None:
    block.p_ref[i], block.theta[i] = scenario.p_ref, scenario.theta_before
    block.x_over_r[i], block.v_set[i] = scenario.x_over_r, scenario.v_set
    block.theta_fail[i], block.theta_floor[i] = math.pi, -math.pi
    block.voltage_start[i] = 1.0
    block.reactance_start[i] = block.first_reactance[i] = scenario.reactance
    block.longest_stair[i], block.row_time[i] = STEP, cell(scenario, tables, 0, events.TIME)
    final, _ = final_grid(scenario, tables, task)
    block.final_voltage[i] = final.voltage
    block.final_negative_d[i], block.final_negative_q[i] = final.negative
    end = cell(scenario, tables, scenario.rows - 1, events.TIME) + AFTERMATH
    block.length[i] = min(math.ceil(end / STEP - 1e-6), task.episode_steps)
    if not math.isnan(scenario.theta):
        block.theta[i], block.voltage_start[i] = scenario.theta, final.voltage
        block.delta_omega[i] = clip(scenario.delta_omega, task.omega_min, task.omega_max)
    block.peak[i] = block.trough[i] = block.theta[i]
    block.moved[i] = True


@inlined
def _mark_due(block: Record, count: int) -> int:
    """Mark the lanes that have reached a row, and count them."""
    total = 0
    for i in range(count):
        reached = block.clock[i] >= block.row_time[i] - _INSTANT
        block.due[i] = reached & (not has_failed(block, i))
        total += block.due[i]
    return total


@inlined
def _plan_stairs(block: Record, count: int, longest: float) -> int:
    """Give each lane its next stair, mark those whose grid changes, and count those with one."""
    busy = 0
    for i in range(count):
        left = 0.0 if has_failed(block, i) else block.deadline[i] - block.clock[i]
        span = min(min(left, block.row_time[i] - block.clock[i]), block.longest_stair[i])
        span = min(span, longest)
        was_busy = block.stair[i] > 0
        block.stair[i] = block.remaining[i] = span if left > _INSTANT else 0.0
        is_busy, ramps = block.stair[i] > 0, block.longest_stair[i] < STEP
        shifts = (block.offset_slope[i] != 0) | (block.reactance_slope[i] != 0)
        block.moved[i] |= block.due[i] | (shifts & is_busy)
        block.due[i] |= ramps & (is_busy | was_busy)
        busy += is_busy
    return busy


@jitable
def _pass_rows(
    block: Record, i: int, task: Record, scenario: Record, tables: np.ndarray, stair_height: float
) -> None:
    """Pass all rows of the present instant, and set the ramps towards the next one."""
    row = block.row[i]
    phase = cell(scenario, tables, row, events.PHASE) if row else 0.0
    while (
        row < scenario.rows
        and cell(scenario, tables, row, events.TIME) <= block.clock[i] + _INSTANT
    ):
        row += 1
    here, there = row - 1, min(row, scenario.rows - 1)
    step = cell(scenario, tables, here, events.PHASE) - phase
    block.theta[i] -= step
    block.grid_phase[i] += step
    block.row[i], block.ramp_time[i] = row, cell(scenario, tables, here, events.TIME)
    block.row_time[i] = cell(scenario, tables, there, events.TIME) if there > here else math.inf

    rate, per_hertz = 1 / (block.row_time[i] - block.ramp_time[i]), 2 * math.pi / task.omega_n
    start, rise = _ramp(scenario, tables, here, there, events.VOLTAGE)
    block.voltage_start[i], block.voltage_slope[i] = start, rate * rise
    start, rise = _ramp(scenario, tables, here, there, events.REACTANCE)
    block.reactance_start[i], block.reactance_slope[i] = start, rate * rise
    start, rise = _ramp(scenario, tables, here, there, events.FREQUENCY_OFFSET)
    block.offset_start[i], block.offset_slope[i] = per_hertz * start, per_hertz * rate * rise
    _, rise = _ramp(scenario, tables, here, there, events.PHASE)
    block.phase_speed[i] = rate * rise / task.omega_n
    negative, growth = _ramp(scenario, tables, here, there, events.NEGATIVE_VOLTAGE)
    block.negative_start[i], block.negative_slope[i] = negative, rate * growth
    start, rise = _ramp(scenario, tables, here, there, events.NEGATIVE_PHASE)
    turn = rise - 2 * math.pi * np.rint(rise / (2 * math.pi))
    block.turn_start[i], block.turn_slope[i] = start, rate * turn

    sweep = rate * (abs(growth) + max(negative, negative + growth) * abs(turn))
    steepest = max(abs(block.voltage_slope[i]), abs(block.reactance_slope[i]), sweep)
    bend = task.omega_n * abs(block.offset_slope[i])
    longest = min(stair_height / steepest, math.sqrt(8 * _STAIR_ANGLE / bend))
    block.longest_stair[i] = min(longest, _SHORT_STAIR) if steepest + bend > 0 else STEP


@inlined
def _ramp(
    scenario: Record, tables: np.ndarray, here: int, there: int, column: int
) -> tuple[float, float]:
    start = cell(scenario, tables, here, column)
    return start, cell(scenario, tables, there, column) - start
