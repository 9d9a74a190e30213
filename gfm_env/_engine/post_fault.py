"""The compiled entry points that join a plant to the rules of an episode."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from gfm_env._engine import rules
from gfm_env._engine.outcome import report, report_correction
from gfm_env._engine.sampling import fill, next_stream
from gfm_env._model import laws
from gfm_env._numerics.compiler import inlined, jitable, kernel
from gfm_env._numerics.functions import clip
from gfm_env._plants import PLANTS
from gfm_env._plants.blocks import LANES, Record, as_words, block_dtype, copy_lane, has_failed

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

    @jitable
    def run_faults(block: Record, task: Record, scenarios: np.ndarray) -> None:
        """Take a zeroed block from the equilibrium, through its faults, to the clearing."""
        for i, scenario in enumerate(scenarios):
            p_ref, reactance, voltage = (
                scenario.p_ref,
                scenario.reactance,
                scenario.post_fault_voltage,
            )
            block.p_ref[i], block.reactance[i] = p_ref, reactance
            _set_voltage(block, i, task, voltage)
            block.theta_eq[i] = equilibrium(task, p_ref, reactance, voltage)
            block.theta_ue[i] = laws.unstable_angle(p_ref, task.i_max, voltage, task.beta)
            block.theta_fail[i] = laws.failure_angle(block.theta_sat[i], task.beta)
            if math.isnan(scenario.theta):
                block.grid_voltage[i] = 1.0
                block.theta[i] = equilibrium(task, p_ref, reactance, 1.0)
            else:
                block.theta[i] = scenario.theta
                block.delta_omega[i] = clip(scenario.delta_omega, task.omega_min, task.omega_max)
            block.peak[i] = block.trough[i] = block.theta[i]
            place(block, i, task)
            if scenario.fault_duration > 0:
                _set_voltage(block, i, task, scenario.fault_voltage)
            connect(block, i, task, True)
            block.remaining[i] = scenario.fault_duration
        advance(block, len(scenarios), task)

        for i, scenario in enumerate(scenarios):
            if not has_failed(block, i):
                block.theta[i] += scenario.phase_jump
            _set_voltage(block, i, task, scenario.post_fault_voltage)
            connect(block, i, task, False)
        advance(block, len(scenarios), task)
        for i in range(len(scenarios)):
            block.zone[i] = rules.zone(block, i)

    def start(
        lanes: np.ndarray,
        drawn: np.ndarray,
        blocks: np.ndarray,
        settings: np.ndarray,
        scenarios: np.ndarray,
        pending: np.ndarray,
        observations: np.ndarray,
        values: np.ndarray,
        flags: np.ndarray,
    ) -> None:
        """Start the `drawn` scenarios in `lanes`. Their faults run together in a spare block."""
        task, size = settings[0], min(len(lanes), LANES)
        no_actions = np.zeros((size, *pending.shape[1:]))
        seen = np.empty((size, observations.shape[1]), observations.dtype)
        own_values = np.empty((len(values), size), values.dtype)
        own_flags = np.empty((len(flags), size), flags.dtype)
        for first in range(0, len(lanes), LANES):
            spare, own = np.zeros(1, blocks.dtype), drawn[first : first + LANES]
            run_faults(spare[0], task, own)
            report_correction(spare[0], 0, len(own), own_values)
            report(spare[0], 0, len(own), task, own_values, own_flags)
            rules.observe(spare[0], 0, len(own), task, own, no_actions, seen)
            source, target = as_words(spare), as_words(blocks)
            for i, lane in enumerate(lanes[first : first + LANES]):
                copy_lane(source, i, target, lane)
                scenarios[lane] = own[i]
                for _ in range(pending.shape[1]):
                    rules.delay(pending, lane, 0.0, 0.0)
                for k in range(observations.shape[1]):
                    observations[lane, k] = seen[i, k]
                for k in range(len(values)):
                    values[k, lane] = own_values[k, i]
                for k in range(len(flags)):
                    flags[k, lane] = own_flags[k, i]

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
