"""The grid-support task: deliver the power and the reactive current that the grid asks for."""

import math

import numpy as np

from gfm_env._engine.block_kernels import Rules
from gfm_env._engine.event_rules import event_rules, sense
from gfm_env._engine.observations import Seen
from gfm_env._model import support
from gfm_env._model.parameters import STEP
from gfm_env._numerics.compiler import Record, inlined
from gfm_env._numerics.streams import gaussian
from gfm_env._plants.blocks import has_failed
from gfm_env._plants.plant import Plant

_RESOLUTION = 0.4  # A step of the ideal source lasts at most this many of its time constants.
_OWN_NOISE = 2**40  # Where the noise on |V_t⁻| starts, beyond that of all other readings.


def grid_support_rules(plant: Plant, limiter: int) -> Rules:
    shared = event_rules("grid_support", plant, _score, _follow)
    start_event = shared.start

    @inlined
    def start(block: Record, count: int, task: Record, *event: np.ndarray) -> None:
        start_event(block, count, task, *event)
        for i in range(count):
            rate = support.ideal_rate(
                block.first_reactance[i], task.inertia, task.droop, task.omega_n
            )
            block.ideal_steps[i] = np.ceil(STEP * rate * (1 / _RESOLUTION))

    return shared._replace(
        start=start,
        action_size=3,
        sense=_sense,
        floats=(*shared.floats, "ideal_angle", "ideal_speed", "ideal_steps"),
        values=(*shared.values, "wanted_power", "missing_current", "applied_voltage"),
    )


@inlined
def _follow(block: Record, count: int, task: Record, stairs: np.ndarray) -> None:
    """The ideal source. Each lane has its own number of steps, whatever its neighbours need."""
    own, done, unfinished = (task.inertia, task.droop, task.omega_n), 0, 1
    while unfinished:
        unfinished = 0
        for i in range(count):
            steps, speed = block.ideal_steps[i], block.grid_speed[i]
            time = stairs[i] / steps if done < steps else 0.0
            source = block.grid_phase[i] + task.omega_n * speed * time * done
            state = block.ideal_angle[i] - source, block.ideal_speed[i]
            rise = support.ideal_step(state, time, speed, block.first_reactance[i], *own)
            block.ideal_angle[i] += rise[0] + task.omega_n * speed * time
            block.ideal_speed[i] += rise[1]
            unfinished += (done + 1 < steps) & (time > 0)
        done += 1


@inlined
def _score(block: Record, i: int, task: Record, out: Record) -> tuple[float, float]:
    lead, voltage = block.ideal_angle[i] - block.grid_phase[i], block.grid_voltage[i]
    wanted = support.wanted_power(block.p_ref[i], lead, block.first_reactance[i], voltage)
    missing = support.missing_current(out.terminal_voltage[i], out.reactive_power[i])
    out.wanted_power[i], out.missing_current[i] = wanted, missing
    error, left = out.power[i] - wanted, np.int32(max(block.length[i] - block.steps[i], 1))
    heat = support.heat(out.current[i], task.i_max)
    return error * error + missing * missing, float(left) if has_failed(block, i) else heat


@inlined
def _sense(block: Record, i: int, task: Record, out: Record, noise: float) -> Seen:
    key, index = np.uint64(block.key[i]), _OWN_NOISE + 2 * block.steps[i]
    along = out.terminal_negative[i] + noise * gaussian(key, index)
    across = noise * gaussian(key, index + 1)
    negative = math.sqrt(along**2 + across**2)
    return Seen(*sense(block, i, task, out, noise)[:-2], negative, out.internal_voltage[i])
