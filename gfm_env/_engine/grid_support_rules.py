"""The grid-support task: deliver the power and the reactive current that the grid asks for."""

import math

import numpy as np

from gfm_env._engine import observations as observing
from gfm_env._engine.actions import VOLTAGE
from gfm_env._engine.event_kernels import EVENT_VALUES, Rules
from gfm_env._engine.outcome import copy_row
from gfm_env._model import support
from gfm_env._model.parameters import STEP
from gfm_env._numerics.compiler import Record, inlined, jitable
from gfm_env._numerics.streams import gaussian
from gfm_env._plants.blocks import has_failed

_VALUES = "wanted_power", "missing_current", "applied_voltage"
_WANTED_POWER, _MISSING_CURRENT, _ = range(len(EVENT_VALUES), len(EVENT_VALUES) + len(_VALUES))
_FIELDS = "ideal_angle", "ideal_speed", "wanted_power", "missing_current", "seen_negative"

_RESOLUTION = 0.4  # A step of the ideal source lasts at most this many of its time constants.
_OWN_NOISE = 2**40  # Where the noise on |V_t⁻| starts, beyond that of all other readings.


@jitable
def _follow(block: Record, count: int, task: Record) -> None:
    """The ideal source. Each lane has its own number of steps, whatever its neighbours need."""
    inertia, droop, omega_n = task.inertia, task.droop, task.omega_n
    done, unfinished = 0, 1
    while unfinished:
        unfinished = 0
        for i in range(count):
            reactance, speed = block.first_reactance[i], block.grid_speed[i]
            rate = support.ideal_rate(reactance, inertia, droop, omega_n)
            steps = np.ceil(STEP * rate * (1 / _RESOLUTION))
            time = block.stair[i] / steps if done < steps else 0.0
            source = block.grid_phase[i] + omega_n * speed * time * done
            state = block.ideal_angle[i] - source, block.ideal_speed[i]
            rise = support.ideal_step(state, time, speed, reactance, inertia, droop, omega_n)
            block.ideal_angle[i] += rise[0] + omega_n * speed * time
            block.ideal_speed[i] += rise[1]
            unfinished += (done + 1 < steps) & (time > 0)
        done += 1


@inlined
def _score(block: Record, i: int, task: Record) -> tuple[float, float]:
    lead, voltage = block.ideal_angle[i] - block.grid_phase[i], block.grid_voltage[i]
    wanted = support.wanted_power(block.p_ref[i], lead, block.first_reactance[i], voltage)
    missing = support.missing_current(block.terminal_voltage[i], block.reactive_power[i])
    block.wanted_power[i], block.missing_current[i] = wanted, missing
    error, left = block.power[i] - wanted, max(block.length[i] - block.steps[i], 1)
    heat = support.heat(block.current[i], task.i_max)
    return error * error + missing * missing, left if has_failed(block, i) else heat


@inlined
def _report(block: Record, first: int, count: int, values: np.ndarray) -> None:
    copy_row(block.wanted_power, values, _WANTED_POWER, first, count)
    copy_row(block.missing_current, values, _MISSING_CURRENT, first, count)


@inlined
def _observe(
    block: Record,
    first: int,
    count: int,
    task: Record,
    pending: np.ndarray,
    observations: np.ndarray,
) -> None:
    noise, start = task.noise, observing.common_size(pending.shape[1])
    for i in range(count):
        key, index = np.uint64(block.key[i]), _OWN_NOISE + 2 * block.steps[i]
        along = block.terminal_negative[i] + noise * gaussian(key, index)
        across = noise * gaussian(key, index + 1)
        block.seen_negative[i] = min(math.sqrt(along**2 + across**2), observing.MAX_ESTIMATE)
    for i in range(count):
        row = first + i
        observations[row, start + observing.NEGATIVE_VOLTAGE] = block.seen_negative[i]
        observations[row, start + observing.INTERNAL_VOLTAGE] = block.internal_voltage[i]
        for k in range(pending.shape[1]):
            observations[row, start + observing.PENDING_VOLTAGE + k] = pending[row, k, VOLTAGE]


GRID_SUPPORT = Rules("grid_support", 3, _FIELDS, _VALUES, _follow, _score, _report, _observe)
