"""What the tasks of whole events share, compiled together with a task's rules and a plant."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from gfm_env._engine import actions as acting
from gfm_env._engine import observations as observing
from gfm_env._engine.event_clock import CLOCK_FLOATS, CLOCK_INTEGERS, event_clock, offset_at
from gfm_env._engine.event_draws import draw_function
from gfm_env._engine.one_converter import Kernels, plant_of, play_function
from gfm_env._engine.outcome import (
    DELTA_OMEGA,
    IS_SUCCESS,
    TRUNCATED,
    VALUES,
    ZONE,
    copy_row,
    is_at_rest,
    report_state,
)
from gfm_env._model.parameters import STEP
from gfm_env._numerics.compiler import Record, inlined, jitable, kernel
from gfm_env._plants.blocks import block_dtype, has_failed

EVENT_VALUES = (
    *VALUES,
    *("theta_ref", "grid_voltage", "grid_phase", "reactive_power", "internal_voltage"),
    *("terminal_voltage", "lowest_voltage", "highest_voltage", "current", "negative_current"),
)
_THETA_REF, _GRID_VOLTAGE, _GRID_PHASE, _REACTIVE, _INTERNAL = range(len(VALUES), len(VALUES) + 5)
_TERMINAL, _LOWEST, _HIGHEST, _CURRENT, _NEGATIVE = range(len(VALUES) + 5, len(EVENT_VALUES))

_SEEN = ("theta", "speed", "source", "voltage", "power", "reactive_power")


class Rules(NamedTuple):
    """What sets one task of whole events apart from another, besides the ranges of its draws.

    Attributes
    ----------
    name : str
    action_size : int
    fields, values : tuple of str
        Its own fields of a block, and its rows after the `EVENT_VALUES`.
    follow : (block, count, task)
        Take its own states through each lane's `stair`.
    score : (block, i, task) -> (float, float)
        The penalty and the cost of the step that has just ended.
    report : (block, first, count, values)
        Write its `values`.
    observe : (block, first, count, task, pending, observations)
        Write what follows the numbers that every task of whole events observes.
    """

    name: str
    action_size: int
    fields: tuple[str, ...]
    values: tuple[str, ...]
    follow: Callable[[Record, int, Record], None]
    score: Callable[[Record, int, Record], tuple[float, float]]
    report: Callable[[Record, int, int, np.ndarray], None]
    observe: Callable[[Record, int, int, Record, np.ndarray, np.ndarray], None]


@cache
def event_kernels(rules: Rules, plant_name: str, limiter_name: str) -> Kernels:
    """The kernels for a task's rules, a plant and a limiter."""
    plant = plant_of(plant_name, limiter_name, whole=True)
    begin, run = event_clock(plant, rules.follow)
    score_step, report_own, observe_own = rules.score, rules.report, rules.observe

    @inlined
    def start(
        block: Record, count: int, task: Record, scenarios: np.ndarray, tables: np.ndarray
    ) -> None:
        begin(block, count, task, scenarios, tables)
        for i in range(count):
            told = observing.estimated_reactance(
                scenarios[i].reactance, scenarios[i].impedance_error
            )
            block.told_reactance[i], block.key[i] = told, np.int64(scenarios[i].key)

    @inlined
    def score(block: Record, count: int, task: Record, starting: bool) -> int:
        skipping = 0
        for i in range(count):
            failed, (penalty, cost) = has_failed(block, i), score_step(block, i, task)
            block.reward[i] -= block.active[i] * (task.failure_penalty if failed else penalty)
            block.cost[i] += block.active[i] * cost
            block.steps[i] += block.active[i]
            block.terminated[i] |= failed & block.active[i]
            idle = (not failed) & (block.authority[i] == 0)
            block.active[i] &= idle & (block.steps[i] < min(block.skip_until[i], block.length[i]))
            skipping += block.active[i]
        return skipping

    @inlined
    def report(
        block: Record, first: int, count: int, task: Record, values: np.ndarray, flags: np.ndarray
    ) -> None:
        _report(block, first, count, values, flags)
        report_own(block, first, count, values)

    @inlined
    def observe(
        block: Record,
        first: int,
        count: int,
        task: Record,
        scenarios: np.ndarray,
        pending: np.ndarray,
        observations: np.ndarray,
    ) -> None:
        _observe(block, first, count, task, pending, observations)
        observe_own(block, first, count, task, pending, observations)

    def evolve(
        blocks: np.ndarray, settings: np.ndarray, scenarios: np.ndarray, tables: np.ndarray
    ) -> None:
        """Run the first lane to its `deadline`, outside the rules. Traces are made of this."""
        run(blocks[0], 1, settings[0], scenarios, tables)
        score_step(blocks[0], 0, settings[0])

    play = play_function(rules.action_size, start, _command, run, score, report, observe)
    seen = ("told_reactance", *(f"seen_{name}" for name in _SEEN))
    floats = (*CLOCK_FLOATS, *seen, *rules.fields, *plant.fields)
    variant = f"{rules.name}_{plant_name}_{limiter_name}"
    dtype, draw = block_dtype(floats, (*CLOCK_INTEGERS, "key")), draw_function(plant)
    return Kernels(dtype, kernel(draw, variant), kernel(play, variant), kernel(evolve, variant))


@jitable
def _command(block: Record, count: int, task: Record) -> None:
    """Turn the actions of the active lanes into corrections. They count only in a disturbance."""
    max_jump, max_power, max_voltage = task.max_jump, task.max_power, task.max_voltage
    for i in range(count):
        asked = acting.correction(block.jump[i], block.power_change[i], max_jump, max_power, True)
        authority = block.active[i] & block.authority[i]
        block.jump[i] = asked[0] if authority else 0.0
        block.power_change[i] = asked[1] if authority else 0.0
        block.voltage_change[i] = change = max_voltage * block.voltage_change[i] * authority
        # A lane that waits for the others stays as it was measured.
        block.voltage_offset[i] = change if block.active[i] else block.voltage_offset[i]
        block.deadline[i] = STEP * (block.steps[i] + block.active[i])


@inlined
def _report(block: Record, first: int, count: int, values: np.ndarray, flags: np.ndarray) -> None:
    report_state(block, first, count, values, flags)
    copy_row(block.speed, values, DELTA_OMEGA, first, count)
    copy_row(block.theta_eq, values, _THETA_REF, first, count)
    copy_row(block.grid_voltage, values, _GRID_VOLTAGE, first, count)
    copy_row(block.grid_phase, values, _GRID_PHASE, first, count)
    copy_row(block.reactive_power, values, _REACTIVE, first, count)
    copy_row(block.internal_voltage, values, _INTERNAL, first, count)
    copy_row(block.terminal_voltage, values, _TERMINAL, first, count)
    copy_row(block.lowest_voltage, values, _LOWEST, first, count)
    copy_row(block.highest_voltage, values, _HIGHEST, first, count)
    copy_row(block.current, values, _CURRENT, first, count)
    copy_row(block.negative_current, values, _NEGATIVE, first, count)
    is_success, truncated = flags[IS_SUCCESS, first:], flags[TRUNCATED, first:]
    for i in range(count):
        error = block.theta[i] - block.theta_eq[i]
        slip = block.speed[i] - offset_at(block, i, block.clock[i])
        is_success[i] = is_at_rest(block.saturated[i], error, slip) & (not has_failed(block, i))
    for i in range(count):
        truncated[i] = (block.steps[i] >= block.length[i]) & (block.terminated[i] == 0)
    flags[ZONE, first : first + count] = 0


@jitable
def _observe(
    block: Record,
    first: int,
    count: int,
    task: Record,
    pending: np.ndarray,
    observations: np.ndarray,
) -> None:
    """The first loop works on the block alone, so that it becomes vector instructions."""
    omega_n, noise, coupling = task.omega_n, task.noise, task.coupling
    for i in range(count):
        voltage = complex(block.voltage_d[i], block.voltage_q[i])
        current = complex(block.current_d[i], block.current_q[i])
        truth = observing.Reading(voltage, current, omega_n * block.speed[i], False)
        reading = observing.with_noise(truth, noise, np.uint64(block.key[i]), block.steps[i])
        seen = observing.interpret(reading, block.told_reactance[i] - coupling)
        negative_power = block.power[i] - (voltage * current.conjugate()).real
        block.seen_theta[i], block.seen_speed[i] = seen.theta, seen.speed
        block.seen_source[i], block.seen_voltage[i] = seen.source, seen.voltage
        block.seen_power[i] = seen.power + negative_power
        block.seen_reactive_power[i] = seen.reactive_power
    for i in range(count):
        estimates = block.seen_theta[i], block.seen_speed[i], block.seen_source[i]
        terminal = block.seen_voltage[i], block.seen_power[i], block.seen_reactive_power[i]
        seen, row = observing.Seen(*estimates, *terminal), first + i
        observing.write_seen(observations, row, seen, block.saturated[i], pending.shape[1])
        told = block.told_reactance[i]
        observing.write_estimates(observations, row, told, block.p_ref[i], pending)
