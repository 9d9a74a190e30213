"""The rules of the post-fault tasks, compiled together with a plant."""

import math
from functools import cache

import numpy as np

from gfm_env._engine import actions as acting
from gfm_env._engine import observations as observing
from gfm_env._engine.one_converter import ATTEMPTS, Kernels, plant_of, play_function, set_grid
from gfm_env._engine.outcome import IS_SUCCESS, TRUNCATED, ZONE, copy_row, is_at_rest, report_state
from gfm_env._model import limiters
from gfm_env._model.limiters import FIXED_ANGLE, LIMITERS, Connection
from gfm_env._model.parameters import STEP
from gfm_env._model.sequences import Thevenin
from gfm_env._model.zones import (
    FULL_YELLOW,
    GREEN,
    LIGHT_YELLOW,
    LOWEST_ANGLE,
    ORANGE,
    RED,
    zone_of,
)
from gfm_env._numerics.compiler import Record, inlined, jitable, kernel
from gfm_env._numerics.functions import clip
from gfm_env._numerics.streams import episode_key, gaussian, next_stream, pick
from gfm_env._plants.blocks import block_dtype, has_failed


@cache
def post_fault_kernels(plant_name: str, limiter_name: str) -> Kernels:
    """The kernels for a plant and a limiter."""
    plant, limiter = plant_of(plant_name, limiter_name, whole=False), LIMITERS.index(limiter_name)
    equilibrium, connect, place = plant.equilibrium, plant.connect, plant.place
    advance, terminal = plant.advance, plant.terminal
    crossing = (
        limiters.fixed_angle_crossing
        if limiter == FIXED_ANGLE
        else limiters.virtual_impedance_crossing
    )

    @jitable
    def resting_angle(task: Record, scenario: Record, voltage: float) -> float:
        grid = Thevenin(voltage, scenario.reactance, 0.0, (0.0, 0.0))
        found = equilibrium(task, scenario.p_ref, grid, math.nan)
        return found.theta if found.exists else math.nan

    def draw(
        pins: np.ndarray,
        streams: np.ndarray,
        settings: np.ndarray,
        drawn: np.ndarray,
        tables: np.ndarray,
    ) -> None:
        """A draw without an equilibrium before and after its fault is repeated."""
        task = settings[0]
        for j in range(len(streams)):
            scenario = drawn[j]
            for attempt in range(ATTEMPTS):
                _fill(scenario, pins[j % len(pins)], task, streams[j], attempt)
                scenario.theta_before = resting_angle(task, scenario, 1.0)
                scenario.theta_after = resting_angle(task, scenario, scenario.post_fault_voltage)
                scenario.runs = not math.isnan(scenario.theta_before + scenario.theta_after)
                if scenario.runs:
                    break
            streams[j] = next_stream(streams[j])

    @inlined
    def begin_fault(block: Record, i: int, task: Record, scenario: Record) -> None:
        """Take a zeroed lane from its equilibrium into the fault."""
        reactance, voltage = scenario.reactance, scenario.post_fault_voltage
        block.p_ref[i], block.theta_eq[i] = scenario.p_ref, scenario.theta_after
        set_grid(block, i, task, voltage, reactance)
        after = Connection(limiter, task.v_ref, task.i_max, task.beta, voltage, reactance)
        block.theta_ue[i] = crossing(scenario.p_ref, after)
        block.theta_fail[i] = limiters.failure_angle(block.theta_sat[i], limiter, task.beta)
        block.theta_floor[i] = LOWEST_ANGLE
        if math.isnan(scenario.theta):
            block.grid_voltage[i], block.theta[i] = 1.0, scenario.theta_before
        else:
            block.theta[i] = scenario.theta
            block.delta_omega[i] = clip(scenario.delta_omega, task.omega_min, task.omega_max)
        block.peak[i] = block.trough[i] = block.theta[i]
        place(block, i, task)
        if scenario.fault_duration > 0:
            set_grid(block, i, task, scenario.fault_voltage, reactance)
        connect(block, i, task, True)
        block.remaining[i] = scenario.fault_duration

    @inlined
    def clear_fault(block: Record, i: int, task: Record, scenario: Record) -> None:
        if not has_failed(block, i):
            block.theta[i] += scenario.phase_jump
        set_grid(block, i, task, scenario.post_fault_voltage, scenario.reactance)
        connect(block, i, task, False)

    @inlined
    def start(
        block: Record, count: int, task: Record, scenarios: np.ndarray, tables: np.ndarray
    ) -> None:
        for i in range(count):
            begin_fault(block, i, task, scenarios[i])
        advance(block, count, task)
        for i in range(count):
            clear_fault(block, i, task, scenarios[i])

    @jitable
    def run(block: Record, count: int, task: Record, *_: np.ndarray) -> None:
        advance(block, count, task)
        for i in range(count):
            at = terminal(block, i, task)
            block.saturated[i], block.power[i] = at.saturated, at.power

    def evolve(blocks: np.ndarray, settings: np.ndarray, voltage: float, faulted: bool) -> None:
        """Run the plant of the first lane alone, outside the rules. Traces are made of this."""
        block, task = blocks[0], settings[0]
        set_grid(block, 0, task, voltage, block.reactance[0])
        connect(block, 0, task, faulted)
        run(block, 1, task)

    play = play_function(2, start, _command, run, _score, _report, _observe)
    variant = f"{plant_name}_{limiter_name}"
    dtype = block_dtype(("theta_ue", *plant.fields), ("zone",))
    return Kernels(dtype, kernel(draw, variant), kernel(play, variant), kernel(evolve, variant))


@inlined
def _fill(scenario: Record, pinned: Record, task: Record, stream: np.uint64, attempt: int) -> None:
    """Make `scenario` a copy of `pinned`, with all that is open drawn from the task's ranges."""
    scenario.key, key = episode_key(stream, -1), episode_key(stream, attempt)
    scenario.theta, scenario.delta_omega = pinned.theta, pinned.delta_omega
    scenario.fault_duration = pick(pinned.fault_duration, task.fault_duration, key, 0)
    scenario.fault_voltage = pick(pinned.fault_voltage, task.fault_voltage, key, 1)
    scenario.post_fault_voltage = pick(pinned.post_fault_voltage, task.post_fault_voltage, key, 2)
    scenario.phase_jump = pick(pinned.phase_jump, task.phase_jump, key, 3)
    scenario.reactance = pick(pinned.reactance, task.reactance, key, 4)
    scenario.p_ref = pick(pinned.p_ref, task.p_ref, key, 5)
    scenario.impedance_error = pick(pinned.impedance_error, task.impedance_error, key, 6)
    if not math.isnan(pinned.theta):  # A given state stands for the fault and its clearing.
        scenario.fault_duration = 0.0
        scenario.phase_jump = 0.0 if math.isnan(pinned.phase_jump) else pinned.phase_jump


@jitable
def _command(block: Record, count: int, task: Record) -> None:
    """Turn the actions of the active lanes into corrections. They count only in saturation."""
    max_jump, max_power = task.max_jump, task.max_power
    for i in range(count):
        asked = acting.correction(block.jump[i], block.power_change[i], max_jump, max_power, False)
        authority = block.active[i] & block.saturated[i] & (not has_failed(block, i))
        block.jump[i] = asked[0] if authority else 0.0
        block.power_change[i] = asked[1] if authority else 0.0
        block.remaining[i] = STEP if block.active[i] else 0.0


@inlined
def _score(block: Record, count: int, task: Record, starting: bool) -> int:
    """Close the step of the active lanes. Returns how many go on to skip an idle step."""
    orange, green = task.orange_penalty, task.green_penalty
    light_yellow, full_yellow = task.light_yellow_penalty, task.full_yellow_penalty
    angle, failure = task.angle_penalty, task.failure_penalty
    skipping = 0
    for i in range(count):
        failed, error = has_failed(block, i), block.theta[i] - block.theta_eq[i]
        colour = zone_of(block.theta[i], block.theta_ue[i], block.saturated[i], failed)
        penalty = (
            angle * (error * error)
            + orange * (colour == ORANGE)
            + green * (colour == GREEN)
            + light_yellow * (colour == LIGHT_YELLOW)
            + full_yellow * (colour == FULL_YELLOW)
        )
        block.reward[i] -= block.active[i] * (failure if failed else penalty)
        block.cost[i] += block.active[i] * ((colour == ORANGE) | (colour >= FULL_YELLOW))
        block.steps[i] += block.active[i]
        block.zone[i] = colour
        block.terminated[i] = failed & (not starting)  # A failure in the fault is paid in step 1.
        idle = (not failed) & (block.saturated[i] == 0)
        block.active[i] &= idle & (block.steps[i] < block.skip_until[i])
        skipping += block.active[i]
    return skipping


@inlined
def _report(
    block: Record, first: int, count: int, task: Record, values: np.ndarray, flags: np.ndarray
) -> None:
    report_state(block, first, count, values, flags)
    copy_row(block.zone, flags, ZONE, first, count)
    truncated, is_success = flags[TRUNCATED, first:], flags[IS_SUCCESS, first:]
    last_step = task.episode_steps
    for i in range(count):
        truncated[i] = (block.steps[i] >= last_step) & (block.terminated[i] == 0)
    for i in range(count):
        error = block.theta[i] - block.theta_eq[i]
        at_rest = is_at_rest(block.saturated[i], error, block.delta_omega[i])
        is_success[i] = at_rest & (block.zone[i] != RED)


@inlined
def _observe(
    block: Record,
    first: int,
    count: int,
    task: Record,
    scenarios: np.ndarray,
    pending: np.ndarray,
    observations: np.ndarray,
) -> None:
    rows, omega_n, noise = observations[first:], task.omega_n, task.noise
    for i in range(0 if noise else count):
        speed, voltage = omega_n * block.delta_omega[i], block.grid_voltage[i]
        observing.write_state(rows, i, block.theta[i], speed, block.saturated[i], voltage)
    for i in range(count if noise else 0):
        key, index = scenarios[i].key, 3 * block.steps[i]
        theta = block.theta[i] + noise * gaussian(key, index)
        speed = omega_n * block.delta_omega[i] + noise * gaussian(key, index + 1)
        voltage = block.grid_voltage[i] + noise * gaussian(key, index + 2)
        observing.write_state(rows, i, theta, speed, block.saturated[i], voltage)
    for i in range(count if task.observes_estimates else 0):
        told = observing.estimated_reactance(block.reactance[i], scenarios[i].impedance_error)
        observing.write_estimates(observations, first + i, told, block.p_ref[i], pending)
