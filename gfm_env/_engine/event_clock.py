"""Takes a plant through an event: its rows and its ramps.

Between two rows the plant sees a ramp as short stairs, each at its middle value.
"""

import math
from collections.abc import Callable

import numpy as np

from gfm_env._engine.block_kernels import set_grid
from gfm_env._engine.event_draws import cell, final_grid
from gfm_env._model import events
from gfm_env._model.parameters import STEP
from gfm_env._model.sequences import Thevenin, resistance_of
from gfm_env._numerics.compiler import Record, inlined, jitable
from gfm_env._numerics.functions import clip, unit_phasor
from gfm_env._numerics.memory import on_stack
from gfm_env._plants.blocks import block_dtype, has_failed
from gfm_env._plants.phasor_models import WHOLE_INPUTS
from gfm_env._plants.plant import Plant
from gfm_env._tasks.one_converter import AFTERMATH

# The offset is that of the frequency, in p.u., and the turn is the negative sequence's phase.
_RAMPS = ("voltage", "offset", "reactance", "negative", "turn")
CLOCK_FLOATS = (
    "clock",  # s since the start of the event
    "row_time",  # when the next row is reached
    "ramp_time",  # when the last one was
    *(f"{name}_{part}" for name in _RAMPS for part in ("start", "slope")),
    "phase_speed",  # p.u.
    "longest_stair",  # s
    "grid_phase",  # The source's angle φ.
    *("x_over_r", "first_reactance", "final_voltage", "final_negative_d", "final_negative_q"),
    *WHOLE_INPUTS,
)
CLOCK_INTEGERS = "row", "sweeps"  # The latter: the voltages or the reactance are on a ramp.

# What lanes need within a step: when it ends, their stair, and whether the grid or θ_ref changes.
_STEP_TYPE = block_dtype(("deadline", "stair"), ("due", "moved"))

_INSTANT = 1e-9  # s
# The longest on a ramp. A plant with loops takes no longer steps anyway: with stairs of this length
# for all, its lanes stay in step with those on a ramp.
_SHORT_STAIR = STEP / 2
_STAIR_ANGLE = 2e-4  # How far the stairs of a frequency ramp may put the source's angle off.


def event_clock(plant: Plant, follow: Callable[..., None]) -> tuple[Callable[..., None], ...]:
    """The `start` and the `run` of the rules. A row at the end of a step counts as passed.

    `follow` takes a task's own states through each lane's stair, from its `grid_phase` on.
    """
    equilibrium, connect, place = plant.equilibrium, plant.connect, plant.place
    advance, stair_height = plant.advance, plant.longest_stair

    @jitable
    def follow_ramps(block: Record, i: int, task: Record, time: float) -> None:
        """Give the plant the grid as it is at `time`."""
        since = time - block.ramp_time[i]
        voltage = max(block.voltage_start[i] + since * block.voltage_slope[i], 0.0)
        reactance = block.reactance_start[i] + since * block.reactance_slope[i]
        negative = complex(block.negative_start[i] + since * block.negative_slope[i])
        if negative != 0:
            negative *= unit_phasor(block.turn_start[i] + since * block.turn_slope[i])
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
    def start(
        block: Record, count: int, task: Record, scenarios: np.ndarray, tables: np.ndarray
    ) -> None:
        for i in range(count):
            _set_out(block, i, task, scenarios[i], tables)
            follow_ramps(block, i, task, 0.0)
            place(block, i, task)

    @jitable
    def run(
        block: Record, count: int, task: Record, scenarios: np.ndarray, tables: np.ndarray
    ) -> None:
        task, step = on_stack(task, True), on_stack(_STEP_TYPE)
        for i in range(count):
            step.deadline[i] = np.rint((block.clock[i] + block.remaining[i]) * 1e9) * 1e-9
            step.stair[i], step.moved[i] = 0.0, block.clock[i] == 0
        while True:  # Its last round takes no time, and leaves the plant with the exact grid.
            for i in range(count if _mark_due(block, count, step) else 0):
                if step.due[i]:
                    _pass_rows(block, i, task, scenarios[i], tables, stair_height)
            busy, due = _plan_stairs(block, count, step, _SHORT_STAIR if task.has_loops else STEP)
            for i in range(count if due else 0):
                if step.due[i]:
                    follow_ramps(block, i, task, block.clock[i] + 0.5 * step.stair[i])
            advance(block, count, task)
            for i in range(count):
                block.jump[i] = 0.0
            if not busy:
                break
            follow(block, count, task, step.stair)
            for i in range(count):
                block.clock[i] += step.stair[i]
                block.grid_phase[i] += task.omega_n * block.grid_speed[i] * step.stair[i]
        for i in range(count):
            if step.moved[i]:
                aim(block, i, task)

    return start, run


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


@inlined
def _mark_due(block: Record, count: int, step: Record) -> int:
    """Mark the lanes that have reached a row, and count them."""
    total = 0
    for i in range(count):
        reached = block.clock[i] >= block.row_time[i] - _INSTANT
        step.due[i] = reached & (not has_failed(block, i))
        total += step.due[i]
    return total


@inlined
def _plan_stairs(block: Record, count: int, step: Record, longest: float) -> tuple[int, int]:
    """Give each lane its next stair. Counts those with one, and those whose grid is now due."""
    busy = due = 0
    for i in range(count):
        left = step.deadline[i] - block.clock[i]
        span = min(left, block.row_time[i] - block.clock[i], block.longest_stair[i], longest)
        goes_on = (left > _INSTANT) & (not has_failed(block, i))
        was_busy, span = step.stair[i] > 0, span if goes_on else 0.0
        step.stair[i] = block.remaining[i] = span
        block.grid_speed[i] = (
            offset_at(block, i, block.clock[i] + 0.5 * span) + block.phase_speed[i]
        )
        shifts = (block.offset_slope[i] != 0) | (block.reactance_slope[i] != 0)
        step.moved[i] |= step.due[i] | (shifts & (span > 0))
        step.due[i] |= block.sweeps[i] & ((span > 0) | was_busy)
        busy, due = busy + (span > 0), due + step.due[i]
    return busy, due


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
    block.sweeps[i], bend = steepest > 0, task.omega_n * abs(block.offset_slope[i])
    longest = min(stair_height / steepest, math.sqrt(8 * _STAIR_ANGLE / bend))
    block.longest_stair[i] = min(longest, _SHORT_STAIR) if steepest + bend > 0 else STEP


@inlined
def _ramp(
    scenario: Record, tables: np.ndarray, here: int, there: int, column: int
) -> tuple[float, float]:
    start = cell(scenario, tables, here, column)
    return start, cell(scenario, tables, there, column) - start
