"""The compiled entry points that join a plant to the rules of an episode."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from gfm_env import _laws as laws
from gfm_env import _rules as rules
from gfm_env._compile import inlined, kernel
from gfm_env._layout import LANES, Record, block_dtype, has_failed
from gfm_env._numerics import clip
from gfm_env._outcome import report, report_correction
from gfm_env._plants import PLANTS
from gfm_env._sampling import fill, next_stream

_ATTEMPTS = 2000


class Kernels(NamedTuple):
    """One plant's block type and kernels."""

    dtype: np.dtype
    draw: Callable[..., int]
    start: Callable[..., None]
    step: Callable[..., bool]
    evolve: Callable[..., None]


@inlined
def _set_voltage(block: Record, i: int, task: Record, voltage: float) -> None:
    block.grid_voltage[i] = voltage
    block.theta_sat[i] = laws.saturation_angle(task.v_ref, voltage, block.reactance[i] * task.i_max)


@cache
def kernels_for(plant_name: str) -> Kernels:
    """Build the kernels of a plant. Each compiles, or loads from disk, on its first call."""
    plant = PLANTS[plant_name]
    can_rest, equilibrium, place = plant.can_rest, plant.equilibrium, plant.place
    connect, advance = plant.connect, plant.advance

    def draw(pins: np.ndarray, streams: np.ndarray, settings: np.ndarray, drawn: np.ndarray) -> int:
        """Fill `drawn` with one scenario a stream, keeping the pins, and advance the streams.

        A draw without an equilibrium is repeated. Returns the index of the first scenario for
        which that does not help, or -1.
        """
        task = settings[0]
        for j in range(len(streams)):
            scenario = drawn[j]
            for attempt in range(_ATTEMPTS):
                fill(scenario, pins[j % len(pins)], task, streams[j], attempt)
                point = task, scenario.p_ref, scenario.reactance
                if can_rest(*point, 1.0) and can_rest(*point, scenario.post_fault_voltage):
                    break
            else:
                return j
            streams[j] = next_stream(streams[j])
        return -1

    def start(
        blocks: np.ndarray,
        settings: np.ndarray,
        scenarios: np.ndarray,
        pending: np.ndarray,
        observations: np.ndarray,
        values: np.ndarray,
        flags: np.ndarray,
    ) -> None:
        """Take zeroed blocks from the equilibrium, through their faults, to the clearing."""
        task = settings[0]
        for first in range(0, len(scenarios), LANES):
            block, count = blocks[first // LANES], min(LANES, len(scenarios) - first)
            for i in range(count):
                scenario = scenarios[first + i]
                voltage = scenario.post_fault_voltage
                block.p_ref[i], block.reactance[i] = scenario.p_ref, scenario.reactance
                _set_voltage(block, i, task, voltage)
                block.theta_eq[i] = equilibrium(task, scenario.p_ref, scenario.reactance, voltage)
                block.theta_ue[i] = laws.unstable_angle(
                    scenario.p_ref, task.i_max, voltage, task.beta
                )
                block.theta_fail[i] = laws.failure_angle(block.theta_sat[i], task.beta)
                if math.isnan(scenario.theta):
                    _set_voltage(block, i, task, 1.0)
                    block.theta[i] = equilibrium(task, scenario.p_ref, scenario.reactance, 1.0)
                else:
                    block.theta[i] = scenario.theta
                    block.delta_omega[i] = clip(
                        scenario.delta_omega, task.omega_min, task.omega_max
                    )
                block.peak[i] = block.trough[i] = block.theta[i]
                place(block, i, task)
                if scenario.fault_duration > 0:
                    _set_voltage(block, i, task, scenario.fault_voltage)
                connect(block, i, task, True)
                block.remaining[i] = scenario.fault_duration
            advance(block, count, task)

            for i in range(count):
                scenario = scenarios[first + i]
                if not has_failed(block, i):
                    block.theta[i] += scenario.phase_jump
                _set_voltage(block, i, task, scenario.post_fault_voltage)
                connect(block, i, task, False)
            advance(block, count, task)

            for i in range(count):
                block.zone[i] = rules.zone(block, i)
            report_correction(block, first, count, values)
            report(block, first, count, task, values, flags)
            rules.observe(block, first, count, task, scenarios, pending, observations)

    def step(
        blocks: np.ndarray,
        settings: np.ndarray,
        scenarios: np.ndarray,
        pending: np.ndarray,
        actions: np.ndarray,
        observations: np.ndarray,
        values: np.ndarray,
        flags: np.ndarray,
    ) -> bool:
        """Take one step, and then the idle ones up to `skip_until`. Refuses NaN, with False."""
        flat, invalid = actions.ravel(), 0
        for k in range(len(flat)):
            invalid += math.isnan(flat[k])
        if invalid:
            return False
        task = settings[0]
        for first in range(0, len(actions), LANES):
            block, count = blocks[first // LANES], min(LANES, len(actions) - first)
            rules.receive(block, first, count, flat, pending)
            for i in range(count):
                block.reward[i] = block.cost[i] = 0.0
                block.active[i] = 1 - block.terminated[i]
            rules.command(block, count, task)
            report_correction(block, first, count, values)
            advance(block, count, task)

            while rules.score(block, count, task):
                for i in range(count if pending.shape[1] else 0):
                    if block.active[i]:
                        rules.delay(pending, first + i, 0.0, 0.0)
                rules.command(block, count, task)  # Lanes that skip are in normal mode.
                advance(block, count, task)

            report(block, first, count, task, values, flags)
            rules.observe(block, first, count, task, scenarios, pending, observations)
        return True

    def evolve(blocks: np.ndarray, settings: np.ndarray, voltage: float, faulted: bool) -> None:
        """Run the plant of the first lane alone, outside the rules. Traces are made of this."""
        block, task = blocks[0], settings[0]
        _set_voltage(block, 0, task, voltage)
        connect(block, 0, task, faulted)
        advance(block, 1, task)

    return Kernels(
        block_dtype(plant.FIELDS),
        kernel(draw, plant_name),
        kernel(start, plant_name),
        kernel(step, plant_name),
        kernel(evolve, plant_name),
    )
