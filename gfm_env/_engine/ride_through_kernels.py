"""The rules of the ride-through task, compiled together with a plant.

Between two rows of an event, the plant sees a ramp as short stairs, each at its middle value.
"""

import math
from functools import cache

import numpy as np

from gfm_env._engine import actions as acting
from gfm_env._engine import observations as observing
from gfm_env._engine.event_draws import cell, draw_event, final_grid
from gfm_env._engine.one_converter import ATTEMPTS, Kernels, plant_of, set_grid
from gfm_env._engine.outcome import (
    IS_SUCCESS,
    TRUNCATED,
    VALUES,
    ZONE,
    copy_row,
    is_at_rest,
    report_correction,
    report_state,
)
from gfm_env._model import STEP, events, laws
from gfm_env._numerics import (
    Record,
    between,
    clip,
    episode_key,
    inlined,
    jitable,
    kernel,
    next_stream,
    pick,
    squared,
)
from gfm_env._plants import LANES, block_dtype, has_failed
from gfm_env._tasks import AFTERMATH

RIDE_THROUGH_VALUES = (*VALUES, "theta_ref", "grid_voltage")
_THETA_REF, _GRID_VOLTAGE = range(len(VALUES), len(RIDE_THROUGH_VALUES))

_RAMPS = ("voltage", "offset", "reactance")  # The offset is that of the frequency, in p.u.
_FLOATS = (
    "clock",  # s since the start of the event
    "deadline",  # when the present step ends
    "row_time",  # when the next row is reached
    "ramp_time",  # when the last one was
    *(f"{name}_{part}" for name in _RAMPS for part in ("start", "slope")),
    "phase_speed",  # p.u.
    "longest_stair",  # s
    "stair",
    "final_voltage",
)
_INTEGERS = ("row", "length", "authority", "moved")

_INSTANT = 1e-9  # s
_LARGEST_SWING = 0.9  # Of |P_0| X in a draw.
_STAIR_ANGLE = 2e-4  # How far the stairs of a frequency ramp may put the source's angle off.


@cache
def ride_through_kernels(plant_name: str, limiter_name: str) -> Kernels:
    """The kernels for a plant and a limiter."""
    plant = plant_of(plant_name, limiter_name)
    equilibrium, connect, place, advance = (
        plant.equilibrium,
        plant.connect,
        plant.place,
        plant.advance,
    )
    terminal, stair_height = plant.terminal, plant.longest_stair

    def draw(
        pins: np.ndarray,
        streams: np.ndarray,
        settings: np.ndarray,
        drawn: np.ndarray,
        tables: np.ndarray,
    ) -> None:
        """Draws are repeated until one is in the distribution. Pins can make that impossible.

        Then the kind of event is drawn again too, then the bound on |P_0| X goes, and last the
        equilibrium at the end.
        """
        task = settings[0]
        for j in range(len(streams)):
            scenario, pinned = drawn[j], pins[j % len(pins)]
            scenario.key = episode_key(streams[j], -1)
            for attempt in range(ATTEMPTS):
                key, stage = episode_key(streams[j], attempt), 4 * attempt // ATTEMPTS
                charging = task.draws_p_ref and between(0.0, 1.0, key, 0) < 0.25
                p_ref = pick(math.nan, task.p_ref, key, 1) * (-1 if charging else 1)
                scenario.p_ref = p_ref = p_ref if math.isnan(pinned.p_ref) else pinned.p_ref
                scenario.reactance = pick(pinned.reactance, task.reactance, key, 2)
                scenario.impedance_error = pick(
                    pinned.impedance_error, task.impedance_error, key, 3
                )
                scenario.theta, scenario.delta_omega = pinned.theta, pinned.delta_omega
                kind_key = key if stage else episode_key(streams[j], 0)
                draw_event(scenario, pinned, task.coupling, between(0.0, 1.0, kind_key, 4), key)

                voltage, offset, reactance = final_grid(scenario, tables, task.omega_n)
                scenario.theta_before = equilibrium(task, p_ref, scenario.reactance, 1.0)
                after = equilibrium(task, p_ref - offset / task.droop, reactance, voltage)
                scenario.runs = not math.isnan(scenario.theta_before)
                scenario.settles = scenario.runs and not math.isnan(after)
                usual = scenario.settles and abs(p_ref) * reactance < _LARGEST_SWING
                if usual or (stage == 2 and scenario.settles) or (stage == 3 and scenario.runs):
                    break
            streams[j] = next_stream(streams[j])

    @jitable
    def follow_ramps(block: Record, i: int, task: Record, time: float) -> None:
        """Give the plant the grid as it is at `time`."""
        since = time - block.ramp_time[i]
        voltage = block.voltage_start[i] + since * block.voltage_slope[i]
        reactance = block.reactance_start[i] + since * block.reactance_slope[i]
        block.grid_speed[i] = _offset(block, i, time) + block.phase_speed[i]
        if voltage != block.grid_voltage[i] or reactance != block.reactance[i]:
            set_grid(block, i, task, max(voltage, 0.0), reactance)
            connect(block, i, task, False)

    @jitable
    def aim(block: Record, i: int, task: Record) -> None:
        """θ_ref for the present reactance and frequency, at the final voltage."""
        power = block.p_ref[i] - _offset(block, i, block.clock[i]) / task.droop
        reactance, voltage = block.reactance[i], block.final_voltage[i]
        theta = equilibrium(task, power, reactance, voltage)
        if math.isnan(theta):
            edge = laws.saturation_angle(task.v_ref, voltage, reactance * task.i_max)
            theta = clip(laws.equilibrium_angle(power, task.v_ref, voltage, reactance), -edge, edge)
        block.theta_eq[i] = theta

    @inlined
    def begin(block: Record, i: int, task: Record, scenario: Record, tables: np.ndarray) -> None:
        """Put a zeroed lane at rest, before the first row of its event."""
        block.p_ref[i], block.theta[i] = scenario.p_ref, scenario.theta_before
        block.theta_fail[i], block.theta_floor[i] = math.pi, -math.pi
        block.voltage_start[i], block.reactance_start[i] = 1.0, scenario.reactance
        block.longest_stair[i], block.row_time[i] = STEP, cell(scenario, tables, 0, events.TIME)
        block.final_voltage[i] = final_grid(scenario, tables, task.omega_n)[0]
        end = cell(scenario, tables, scenario.rows - 1, events.TIME) + AFTERMATH
        block.length[i] = min(math.ceil(end / STEP - 1e-6), task.episode_steps)
        if not math.isnan(scenario.theta):
            block.theta[i], block.voltage_start[i] = scenario.theta, block.final_voltage[i]
            block.delta_omega[i] = clip(scenario.delta_omega, task.omega_min, task.omega_max)
        block.peak[i] = block.trough[i] = block.theta[i]
        follow_ramps(block, i, task, 0.0)
        place(block, i, task)
        block.moved[i] = True

    @jitable
    def run(
        block: Record, count: int, task: Record, scenarios: np.ndarray, tables: np.ndarray
    ) -> None:
        """Apply each lane's `jump`, and take it to its `deadline`. A row there counts as passed."""
        busy = True
        while busy:  # Its last round takes no time, and leaves the plant with the exact grid.
            busy = False
            for i in range(count):
                due = block.clock[i] >= block.row_time[i] - _INSTANT and not has_failed(block, i)
                if due:
                    _pass_rows(block, i, task, scenarios[i], tables, stair_height)
                left = 0.0 if has_failed(block, i) else block.deadline[i] - block.clock[i]
                span = min(min(left, block.row_time[i] - block.clock[i]), block.longest_stair[i])
                block.stair[i] = block.remaining[i] = span if left > _INSTANT else 0.0
                if due or block.longest_stair[i] < STEP or block.moved[i]:
                    follow_ramps(block, i, task, block.clock[i] + 0.5 * block.stair[i])
                block.moved[i] |= due or block.offset_slope[i] != 0 or block.reactance_slope[i] != 0
                busy |= block.stair[i] > 0
            advance(block, count, task)
            for i in range(count):
                block.clock[i] += block.stair[i]
                block.jump[i] = 0.0
        for i in range(count):
            if block.moved[i]:
                aim(block, i, task)
                block.moved[i] = False
            voltage, _ = terminal(block, i, task)
            low = squared(voltage) < acting.DISTURBED_VOLTAGE**2
            block.authority[i] = (block.saturated[i] != 0 or low) and not has_failed(block, i)

    def play(
        starting: bool,
        blocks: np.ndarray,
        settings: np.ndarray,
        scenarios: np.ndarray,
        pending: np.ndarray,
        actions: np.ndarray,
        observations: np.ndarray,
        values: np.ndarray,
        flags: np.ndarray,
        tables: np.ndarray,
    ) -> bool:
        """Take a step; or, if `starting`, take zeroed blocks to the first instant of their events.

        Without rows for them, no observations are made.
        """
        if acting.has_nan(actions):
            return False
        task, size = settings[0], len(scenarios)
        for first in range(0, size, LANES):
            block, count = blocks[first // LANES], LANES if size - first > LANES else size - first
            own = scenarios[first:]
            if starting:
                for i in range(count):
                    begin(block, i, task, own[i], tables)
            else:
                acting.receive(block, first, count, actions, pending)
                _command(block, count, task)
            report_correction(block, first, count, values)
            run(block, count, task, own, tables)
            while _score(block, count, task):
                acting.receive_nothing(block, first, count, pending)
                _command(block, count, task)
                run(block, count, task, own, tables)

            _report(block, first, count, values, flags)
            for i in range(count if len(observations) else 0):
                voltage, current = terminal(block, i, task)
                speed, saturated = task.omega_n * block.delta_omega[i], block.saturated[i] != 0
                truth = observing.Reading(voltage, current, speed, saturated)
                seen = observing.with_noise(truth, task.noise, own[i].key, block.steps[i])
                told = observing.estimated_reactance(own[i].reactance, own[i].impedance_error)
                observing.write_reading(observations, first + i, seen, told - task.coupling)
                observing.write_estimates(observations, first + i, told, block.p_ref[i], pending)
        return True

    def evolve(
        blocks: np.ndarray, settings: np.ndarray, scenarios: np.ndarray, tables: np.ndarray
    ) -> None:
        """Run the first lane to its `deadline`, outside the rules. Traces are made of this."""
        run(blocks[0], 1, settings[0], scenarios, tables)

    variant = f"{plant_name}_{limiter_name}"
    dtype = block_dtype((*_FLOATS, *plant.fields), _INTEGERS)
    return Kernels(dtype, kernel(draw, variant), kernel(play, variant), kernel(evolve, variant))


@inlined
def _offset(block: Record, i: int, time: float) -> float:
    return block.offset_start[i] + (time - block.ramp_time[i]) * block.offset_slope[i]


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
    block.theta[i] -= cell(scenario, tables, here, events.PHASE) - phase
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

    steepest = max(abs(block.voltage_slope[i]), abs(block.reactance_slope[i]))
    bend = task.omega_n * abs(block.offset_slope[i])
    longest = min(stair_height / steepest, math.sqrt(8 * _STAIR_ANGLE / bend))
    block.longest_stair[i] = min(longest, 0.5 * STEP) if steepest + bend > 0 else STEP


@inlined
def _ramp(
    scenario: Record, tables: np.ndarray, here: int, there: int, column: int
) -> tuple[float, float]:
    start = cell(scenario, tables, here, column)
    return start, cell(scenario, tables, there, column) - start


@jitable
def _command(block: Record, count: int, task: Record) -> None:
    """Turn the actions of the active lanes into corrections. They count only in a disturbance."""
    max_jump, max_power = task.max_jump, task.max_power
    for i in range(count):
        asked = acting.correction(block.jump[i], block.power_change[i], max_jump, max_power, True)
        authority = block.active[i] & block.authority[i]
        block.jump[i] = asked[0] if authority else 0.0
        block.power_change[i] = asked[1] if authority else 0.0
        block.deadline[i] = STEP * (block.steps[i] + block.active[i])


@inlined
def _score(block: Record, count: int, task: Record) -> int:
    """Close the step of the active lanes. Returns how many go on to skip an idle step."""
    skipping = 0
    for i in range(count):
        failed, error = has_failed(block, i), block.theta[i] - block.theta_eq[i]
        penalty = (
            task.angle_penalty * (error * error) + task.light_yellow_penalty * block.saturated[i]
        )
        block.reward[i] -= block.active[i] * (task.failure_penalty if failed else penalty)
        block.cost[i] += block.active[i] * (block.saturated[i] | failed)
        block.steps[i] += block.active[i]
        block.terminated[i] |= failed & block.active[i]
        idle = (not failed) & (block.authority[i] == 0)
        block.active[i] &= idle & (block.steps[i] < min(block.skip_until[i], block.length[i]))
        skipping += block.active[i]
    return skipping


@inlined
def _report(block: Record, first: int, count: int, values: np.ndarray, flags: np.ndarray) -> None:
    report_state(block, first, count, values, flags)
    copy_row(block.theta_eq, values, _THETA_REF, first, count)
    copy_row(block.grid_voltage, values, _GRID_VOLTAGE, first, count)
    for i in range(count):
        error, slip = (
            block.theta[i] - block.theta_eq[i],
            block.delta_omega[i] - _offset(block, i, block.clock[i]),
        )
        at_rest = is_at_rest(block.saturated[i], error, slip)
        flags[IS_SUCCESS, first + i] = at_rest and not has_failed(block, i)
        flags[TRUNCATED, first + i] = block.steps[i] >= block.length[i] and not block.terminated[i]
        flags[ZONE, first + i] = 0
