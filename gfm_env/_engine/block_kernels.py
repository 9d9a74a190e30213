"""The step of every task with one converter, compiled together with the task's rules and a plant.

What lasts from step to step stands in the blocks. What a step only hands back is worked out in one
block of another type, `out`, which stays in the processor's cache.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from gfm_env._engine import actions as acting
from gfm_env._engine import observations as observing
from gfm_env._engine.observations import Seen
from gfm_env._engine.outcome import FLAGS, VALUES
from gfm_env._model import laws
from gfm_env._model.parameters import STEP
from gfm_env._numerics.compiler import Record, inlined, kernel
from gfm_env._numerics.functions import clip
from gfm_env._numerics.memory import on_stack, prefetch
from gfm_env._numerics.streams import episode_key, next_stream
from gfm_env._plants.blocks import LANES, PLANT_FIELDS, VECTOR, block_dtype, has_failed
from gfm_env._plants.detailed import detailed_plant
from gfm_env._plants.plant import Plant
from gfm_env._plants.reduced import reduced_plant

_CACHE = 2**20  # bytes. Beyond this, what comes next is fetched while the arithmetic goes on.
_LAST = LANES - 1  # As a mask, it tells the compiler that an index is not negative.
_INTEGERS = "steps", "length", "authority", "terminated", "paused", "skip_until", "key"
_SEEN = tuple(f"seen_{name}" for name in Seen._fields)
_ASKED = "asked_jump", "asked_power", "asked_voltage"


class Rules(NamedTuple):
    """A task on a plant. Its functions compile into the kernels.

    Attributes
    ----------
    draw : (scenario, pinned, task, stream, tables)
        Fill a scenario's record.
    start, run : (block, count, task, scenarios, tables)
        Set zeroed lanes up, and take lanes through their `remaining` time.
    assess : (block, i, task, out) -> (float, float)
        Note the lane's `authority` and its state. Returns the penalty and the cost of its step.
    sense : (block, i, task, out, noise) -> Seen
    floats, integers : tuple of str
        Its own fields of a block.
    values, notes : tuple of str
        Its rows of `out`: those that follow the `VALUES` of an outcome, and those that it keeps.
    """

    name: str
    action_size: int
    draw: Callable[..., None]
    start: Callable[..., None]
    run: Callable[..., None]
    assess: Callable[..., tuple[float, float]]
    sense: Callable[..., Seen]
    floats: tuple[str, ...]
    integers: tuple[str, ...] = ()
    values: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


class Kernels(NamedTuple):
    """A block's type, the names of the values, and kernels that compile on their first call."""

    plant: Plant
    dtype: np.dtype
    values: tuple[str, ...]
    draw: Callable[..., None]
    play: Callable[..., bool]


@cache
def kernels_of(
    rules_on: Callable[[Plant, int], Rules], plant_name: str, limiter: int, whole: bool
) -> Kernels:
    """Only the plant of a `whole` event follows more than the paper's model."""
    plant = reduced_plant(limiter, whole) if plant_name == "reduced" else detailed_plant(limiter)
    rules = rules_on(plant, limiter)
    name, size, draw_one, start, run, assess, sense, *_ = rules
    names = *VALUES, *rules.values
    floats = *names, "applied_voltage", *_SEEN, *rules.notes, *_ASKED
    out_type = block_dtype(floats, (*FLAGS, "active"))

    def draw(
        pins: np.ndarray,
        streams: np.ndarray,
        settings: np.ndarray,
        drawn: np.ndarray,
        tables: np.ndarray,
    ) -> None:
        for j in range(len(streams)):
            drawn[j].key = episode_key(streams[j], -1)
            draw_one(drawn[j], pins[j % len(pins)], settings[0], streams[j], tables)
            streams[j] = next_stream(streams[j])

    @inlined
    def command(block: Record, i: int, task: Record, out: Record, is_first: bool) -> None:
        """Turn the action into a correction, if it counts. A skipped step has none."""
        counts = is_first & out.active[i] & block.authority[i]
        limits = task.max_jump, task.max_power, whole
        jump, change = acting.correction(out.asked_jump[i], out.asked_power[i], *limits)
        block.jump[i], block.power_change[i] = jump if counts else 0.0, change if counts else 0.0
        block.remaining[i] = STEP * out.active[i]
        if size > acting.VOLTAGE:  # A lane that waits for the others stays as it was measured.
            change = task.max_voltage * out.asked_voltage[i] * counts
            block.voltage_offset[i] = change if out.active[i] else block.voltage_offset[i]
            out.applied_voltage[i] = change if is_first else out.applied_voltage[i]

    @inlined
    def score(block: Record, i: int, task: Record, out: Record) -> int:
        """Close the step of an active lane, and say whether it goes on to skip an idle one."""
        failed, active = has_failed(block, i), out.active[i]
        penalty, cost = assess(block, i, task, out)
        out.reward[i] -= active * (task.failure_penalty if failed else penalty)
        out.cost[i] += active * cost
        block.steps[i] = steps = block.steps[i] + active
        # A failure before the episode starts is paid in its first step.
        out.terminated[i] = block.terminated[i] = block.terminated[i] | (failed & active)
        out.truncated[i] = (steps >= block.length[i]) & (out.terminated[i] == 0)
        out.time[i], out.theta[i] = steps * STEP, block.theta[i]
        idle = (not failed) & (block.authority[i] == 0)
        out.active[i] = active & idle & (steps < min(block.skip_until[i], block.length[i]))
        return out.active[i]

    def play(
        starting: bool,
        blocks: np.ndarray,
        settings: np.ndarray,
        scenarios: np.ndarray,
        pending: np.ndarray,
        tables: np.ndarray,
        actions: np.ndarray,
        outcome: tuple[np.ndarray, np.ndarray, np.ndarray],
    ) -> bool:
        """Take a step, and then the idle ones up to `skip_until`.

        Without actions, only the `remaining` time passes, outside the rules: that is how zeroed
        blocks go `starting` to the first instant of an episode, and how traces are made.
        """
        if acting.has_nan(actions):
            return False
        task, out = on_stack(settings[0], True), on_stack(out_type)
        (observations, values, flags), task.limiter = outcome, limiter
        fields, is_large = blocks.itemsize // (8 * LANES), blocks.itemsize * len(blocks) > _CACHE
        width = VECTOR if is_large else LANES
        for first in range(0, len(scenarios), LANES):
            block, own = blocks[first // LANES], scenarios[first:]
            rows = observations[first:]
            count = LANES if len(own) > LANES else len(own)
            if starting:
                for i in range(count):
                    error, block.key[i] = own[i].impedance_error, np.int64(own[i].key)
                    block.told_reactance[i] = observing.estimated_reactance(own[i].reactance, error)
                start(block, count, settings[0], own, tables)
            for i in range(count):
                out.reward[i] = out.cost[i] = out.applied_voltage[i] = 0.0
                out.active[i] = len(actions) > 0
            if len(actions):
                _receive(out, first, count, size, actions[size * first :], pending)
                for i in range(count):
                    out.active[i] = 1 - (block.terminated[i] | block.paused[i])
                    command(block, i, task, out, True)
            for i in range(count):
                out.applied_jump[i], out.applied_power[i] = block.jump[i], block.power_change[i]
            while True:
                run(block, count, settings[0], own, tables)
                skipping = 0
                for vector in range(0, count, width):
                    for row in range(len(values) if is_large else 0):
                        prefetch(values, row * len(scenarios) + first + vector)
                    for i in range(vector, min(vector + width, count)):
                        skipping += score(block, i & _LAST, task, out)
                if not skipping:
                    break
                _receive(out, first, count, size, actions[:0], pending)
                for i in range(count):
                    command(block, i, task, out, False)
            _copy_rows(out.floats, values, first, count)
            _copy_rows(out.integers, flags, first, count)
            for vector in range(0, count if len(rows) else 0, width):
                for row in range(fields if is_large else 0):
                    prefetch(blocks, (first + LANES) * fields + row * LANES + vector)
                lanes = range(vector, min(vector + width, count))
                if task.noise:  # In one loop for both, it would be drawn and then thrown away.
                    for i in lanes:
                        _note(out, i & _LAST, sense(block, i & _LAST, task, out, task.noise))
                else:
                    for i in lanes:
                        _note(out, i & _LAST, sense(block, i & _LAST, task, out, 0.0))
            for i in range(count if len(rows) else 0):
                observing.write_state(rows, i, _seen(out, i), out.saturated[i])
                if whole:
                    observing.write_terminal(rows, i, _seen(out, i), pending.shape[1], size)
            for i in range(count if len(rows) and rows.shape[1] > observing.REACTANCE else 0):
                observing.write_estimates(rows, i, block.told_reactance[i], block.p_ref[i])
            observing.write_pending(rows[:count], pending[first:])
        return True

    kept = *PLANT_FIELDS, *plant.fields, "told_reactance", "voltage_offset", *rules.floats
    dtype = block_dtype(kept, (*_INTEGERS, *rules.integers))
    variant = f"{name}_{plant_name}_{limiter}"
    return Kernels(plant, dtype, names, kernel(draw, variant), kernel(play, variant))


@inlined
def set_grid(block: Record, i: int, task: Record, voltage: float, reactance: float) -> None:
    block.grid_voltage[i], block.reactance[i] = voltage, reactance
    block.theta_sat[i] = laws.saturation_angle(task.v_ref, voltage, reactance * task.i_max)


@inlined
def _note(out: Record, i: int, seen: Seen) -> None:
    seen = observing.bounded(seen)
    out.seen_theta[i], out.seen_speed[i], out.seen_source[i] = seen[:3]
    out.seen_voltage[i], out.seen_power[i], out.seen_reactive_power[i] = seen[3:6]
    out.seen_negative_voltage[i], out.seen_internal_voltage[i] = seen[6:]


@inlined
def _seen(out: Record, i: int) -> Seen:
    estimates = out.seen_theta[i], out.seen_speed[i], out.seen_source[i]
    terminal = out.seen_voltage[i], out.seen_power[i], out.seen_reactive_power[i]
    return Seen(*estimates, *terminal, out.seen_negative_voltage[i], out.seen_internal_voltage[i])


@inlined
def _receive(
    out: Record, first: int, count: int, size: int, actions: np.ndarray, pending: np.ndarray
) -> None:
    """Queue the actions of the active lanes, or else zeros, and ask for those that are now due."""
    for part in range(size):
        asked = out.floats[len(out.floats) - len(_ASKED) + part]
        for i in range(count):
            asked[i] = clip(actions[size * i + part], -1.0, 1.0) if len(actions) else 0.0
        for k in range(pending.shape[1] - 1, -1, -1):
            queue = pending[first:, k, part]
            for i in range(count):
                if out.active[i]:
                    queue[i], asked[i] = asked[i], queue[i]


@inlined
def _copy_rows(source: np.ndarray, table: np.ndarray, first: int, count: int) -> None:
    for row in range(len(table)):
        target = table[row, first:]
        for i in range(count):
            target[i] = source[row, i]
