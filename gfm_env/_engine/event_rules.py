"""The rules that the tasks of whole events share, and those of ride-through."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gfm_env._engine import observations as observing
from gfm_env._engine.actions import DISTURBED_VOLTAGE
from gfm_env._engine.block_kernels import Rules
from gfm_env._engine.event_clock import CLOCK_FLOATS, CLOCK_INTEGERS, event_clock, offset_at
from gfm_env._engine.event_draws import draw_function
from gfm_env._engine.observations import Seen
from gfm_env._engine.outcome import is_at_rest
from gfm_env._numerics.compiler import Record, inlined
from gfm_env._numerics.functions import squared
from gfm_env._plants.blocks import has_failed
from gfm_env._plants.plant import Plant, phase_sizes

_VALUES = (
    *("theta_ref", "grid_voltage", "grid_phase", "reactive_power", "internal_voltage"),
    *("terminal_voltage", "lowest_voltage", "highest_voltage", "current", "negative_current"),
)
_NOTES = "voltage_d", "voltage_q", "current_d", "current_q", "terminal_negative"


def ride_through_rules(plant: Plant, limiter: int) -> Rules:
    """Stay near the equilibrium, and out of saturation."""
    return event_rules("ride_through", plant, _score, _follow_nothing)


def event_rules(
    name: str,
    plant: Plant,
    score: Callable[[Record, int, Record, Record], tuple[float, float]],
    follow: Callable[..., None],
) -> Rules:
    """Those of a task that has only a `score` of its own, and states to `follow` the event with."""
    terminal = plant.terminal

    @inlined
    def assess(block: Record, i: int, task: Record, out: Record) -> tuple[float, float]:
        """The phasors are in the converter's frame."""
        at, is_in_step = terminal(block, i, task), not has_failed(block, i)
        out.theta_ref[i], out.grid_phase[i] = block.theta_eq[i], block.grid_phase[i]
        out.grid_voltage[i], out.internal_voltage[i] = block.grid_voltage[i], at.internal_voltage
        out.voltage_d[i], out.voltage_q[i] = at.voltage.real, at.voltage.imag
        out.current_d[i], out.current_q[i] = at.current.real, at.current.imag
        out.power[i], out.saturated[i], out.delta_omega[i] = at.power, at.saturated, at.speed
        out.reactive_power[i] = (at.voltage * at.current.conjugate()).imag
        out.terminal_voltage[i] = voltage = math.sqrt(squared(at.voltage))
        out.terminal_negative[i] = math.sqrt(squared(at.negative_voltage))
        out.negative_current[i] = math.sqrt(squared(at.negative_current))
        out.lowest_voltage[i], out.highest_voltage[i] = phase_sizes(at.voltage, at.negative_voltage)
        out.current[i] = phase_sizes(at.current, at.negative_current)[1]
        errors = block.theta[i] - block.theta_eq[i], at.speed - offset_at(block, i, block.clock[i])
        out.is_success[i], out.zone[i] = is_at_rest(at.saturated, *errors) & is_in_step, 0
        disturbed = (voltage < DISTURBED_VOLTAGE) | (voltage > task.highest_idle_voltage)
        block.authority[i] = (at.saturated | disturbed) & is_in_step
        return score(block, i, task, out)

    start, run = event_clock(plant, follow)
    functions = draw_function(plant), start, run, assess, sense
    return Rules(name, 2, *functions, CLOCK_FLOATS, CLOCK_INTEGERS, _VALUES, _NOTES)


@inlined
def _follow_nothing(*_: Any) -> None:
    """Ride-through has no states of its own."""


@inlined
def _score(block: Record, i: int, task: Record, out: Record) -> tuple[float, float]:
    error, saturated = block.theta[i] - block.theta_eq[i], out.saturated[i]
    penalty = task.angle_penalty * (error * error) + task.light_yellow_penalty * saturated
    return penalty, float(saturated | has_failed(block, i))


@inlined
def sense(block: Record, i: int, task: Record, out: Record, noise: float) -> Seen:
    voltage = complex(out.voltage_d[i], out.voltage_q[i])
    current = complex(out.current_d[i], out.current_q[i])
    truth = voltage, current, task.omega_n * out.delta_omega[i]
    stream = np.uint64(block.key[i]), block.steps[i]
    seen = observing.measure(truth, block.told_reactance[i] - task.coupling, noise, *stream)
    negative_power = out.power[i] - (voltage * current.conjugate()).real
    return Seen(*seen[:4], seen.power + negative_power, *seen[5:])
