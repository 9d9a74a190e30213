"""The rules of the network tasks, compiled together with the network plant."""

import math
from typing import NamedTuple

import numpy as np

from gfm_env._engine import actions as acting
from gfm_env._engine import observations as observing
from gfm_env._engine.outcome import COST, REWARD, TIME
from gfm_env._engine.simulator import OUTLOOK
from gfm_env._model.parameters import STEP
from gfm_env._numerics.compiler import Record, inlined, jitable, kernel
from gfm_env._numerics.functions import clip, squared
from gfm_env._numerics.streams import between, episode_key, next_stream, pick
from gfm_env._plants import network
from gfm_env._plants.network import Workspace

CALM = 0.5
"""A network has recovered if no converter has been saturated for this long, in s."""

NETWORK_VALUES = ("reward", "cost", "time", "deviation", "spread", "unconverged")
_DEVIATION, _SPREAD, _UNCONVERGED = range(3, len(NETWORK_VALUES))
SOURCE_VALUES = ("angles", "delta_omega")
CONVERTER_VALUES = (
    *("applied_jump", "applied_power", "power", "currents", "saturation"),
    *("reactive_power", "terminal_voltage", "internal_voltage"),
)
"""The values of an outcome: first these numbers, then a group of rows for each of the others."""

NETWORK_SCENARIO = np.dtype(
    [("fault_duration", "f8"), ("fault_reactance", "f8"), ("key", "u8")]
    + [(name, "i8") for name in ("bus", "outage", *OUTLOOK)]
)
"""`bus` and `outage` are rows of the system's tables. They are −1 where they are not pinned."""

EPISODE = np.dtype(
    [(name, "f8") for name in ("clock", "spread", "peak", "last_saturated")]
    + [(name, "i8") for name in ("steps", "terminated", "paused", "skip_until", "authority")]
    + [("length", "i8"), ("unconverged", "i8")]
)

_TRIP_SHARE = 0.75
_INSTANT = 1e-9  # s


class Topologies(NamedTuple):
    """A `System` as kernels take it. `columns` is Y transposed; the last outage opens nothing."""

    columns: np.ndarray
    into_sources: np.ndarray
    from_sources: np.ndarray
    self_impedances: np.ndarray
    outage_ends: np.ndarray
    outage_gains: np.ndarray
    outage_rests: np.ndarray


@kernel
def draw(
    pins: np.ndarray,
    streams: np.ndarray,
    settings: np.ndarray,
    drawn: np.ndarray,
    lines: np.ndarray,
    ends: np.ndarray,
    rests: np.ndarray,
) -> None:
    """A fault at an end of one of `lines`, which then trips or not. Pins narrow the choice."""
    intact = len(rests) - 1
    for j in range(len(streams)):
        scenario, pinned, key = drawn[j], pins[j % len(pins)], episode_key(streams[j], 0)
        scenario.key, scenario.fault_reactance = episode_key(streams[j], -1), pinned.fault_reactance
        scenario.fault_duration = pick(pinned.fault_duration, settings[0].fault_duration, key, 0)
        line, seen = intact, 0
        for candidate in lines:  # Each that fits replaces the choice with the chance 1 / seen.
            if (
                pinned.bus < 0
                or pinned.bus == ends[candidate, 0]
                or pinned.bus == ends[candidate, 1]
            ):
                seen += 1
                line = candidate if between(0.0, seen, key, 2 + seen) < 1 else line
        trips = between(0.0, 1.0, key, 1) < _TRIP_SHARE and not math.isnan(rests[line, 0])
        scenario.outage = pinned.outage if pinned.outage >= 0 else line if trips else intact
        line = line if scenario.outage == intact else scenario.outage
        scenario.bus = pinned.bus if pinned.bus >= 0 else ends[line, int(between(0.0, 2.0, key, 2))]
        scenario.settles = scenario.runs = not math.isnan(rests[scenario.outage, 0])
        scenario.starts = True
        streams[j] = next_stream(streams[j])


@kernel
def play(
    span: float,
    lanes: np.ndarray,
    episodes: np.ndarray,
    states: np.ndarray,
    scenarios: np.ndarray,
    settings: np.ndarray,
    sources: np.ndarray,
    topologies: Topologies,
    work: Workspace,
    pending: np.ndarray,
    actions: np.ndarray,
    observations: np.ndarray,
    values: np.ndarray,
    flags: np.ndarray,
) -> bool:
    """Take a step in `lanes`, then the idle ones up to `skip_until`.

    Without actions, only let `span` seconds pass, outside the rules: that starts episodes and
    makes traces.
    """
    if acting.has_nan(actions):
        return False
    task, units = settings[0], len(pending) // len(episodes)
    for j in lanes:
        episode, state, scenario = episodes[j], states[j], scenarios[j]
        values[REWARD, j] = values[COST, j] = 0.0
        scored = math.isnan(span) and not (episode.terminated or episode.paused)
        _command(j, units, scored, state, task, sources, pending, actions, values)
        while True:
            end = STEP * (episode.steps + scored) if math.isnan(span) else episode.clock + span
            _run(episode, state, scenario, task, sources, topologies, work, end)
            deviation, saturated = _assess(
                episode, state, sources, topologies.outage_rests[scenario.outage]
            )
            if not scored:
                break
            episode.steps += 1
            episode.terminated = episode.spread >= math.pi
            share = saturated / max(units, 1)
            penalty = task.angle_penalty * deviation + task.light_yellow_penalty * share
            values[REWARD, j] -= task.failure_penalty if episode.terminated else penalty
            values[COST, j] += 1.0 if episode.terminated else share
            if episode.terminated or episode.authority or episode.steps >= episode.skip_until:
                break
            for k in range(len(sources)):
                state[k].power_change = 0.0
            for unit in range(units):
                for part in (acting.JUMP, acting.POWER):
                    acting.delay(pending, j * units + unit, part, 0.0)

        values[TIME, j], values[_DEVIATION, j] = STEP * episode.steps, math.sqrt(deviation)
        values[_SPREAD, j], values[_UNCONVERGED, j] = episode.spread, episode.unconverged
        calm = episode.clock - episode.last_saturated > CALM - _INSTANT
        recovered = calm and episode.spread < math.pi and episode.unconverged == 0
        truncated = episode.steps >= episode.length and not episode.terminated
        for row, flag in enumerate(
            (saturated > 0, episode.terminated != 0, truncated, recovered, False)
        ):
            flags[row, j] = flag
        _observe(j, units, episode, state, scenario, task, sources, pending, observations, values)
    return True


@inlined
def _converter_row(group: int, unit: int, sources: int, units: int) -> int:
    return len(NETWORK_VALUES) + len(SOURCE_VALUES) * sources + group * units + unit


_APPLIED_JUMP, _APPLIED_POWER, _POWER = range(3)  # The rest follow in their order.


@inlined
def _has_authority(source: Record, state: Record) -> bool:
    low = squared(network.terminal_voltage(source, state)) < acting.DISTURBED_VOLTAGE**2
    return source.unit >= 0 and (state.drop != 0 or low)


@inlined
def _command(
    j: int,
    units: int,
    scored: bool,
    state: np.ndarray,
    task: Record,
    sources: np.ndarray,
    pending: np.ndarray,
    actions: np.ndarray,
    values: np.ndarray,
) -> None:
    """Apply the action that is due to each converter that is in a disturbance."""
    size = len(sources)
    for k in range(size):
        unit, jump, change = sources[k].unit, 0.0, 0.0
        if unit < 0:
            continue
        if scored:
            row = j * units + unit
            jump = clip(actions[2 * row + acting.JUMP], -1.0, 1.0)
            change = clip(actions[2 * row + acting.POWER], -1.0, 1.0)
            jump = acting.delay(pending, row, acting.JUMP, jump)
            change = acting.delay(pending, row, acting.POWER, change)
            if not _has_authority(sources[k], state[k]):
                jump = change = 0.0
            jump, change = acting.correction(jump, change, task.max_jump, task.max_power, True)
            state[k].angle += jump
            state[k].power_change = change
        values[_converter_row(_APPLIED_JUMP, unit, size, units), j] = jump
        values[_converter_row(_APPLIED_POWER, unit, size, units), j] = change


@jitable
def _run(
    episode: Record,
    state: np.ndarray,
    scenario: Record,
    task: Record,
    sources: np.ndarray,
    topologies: Topologies,
    work: Workspace,
    end: float,
) -> None:
    """Simulate until `end`, or until the angles spread by π, and solve the network there."""
    moved = episode.steps == 0  # A solution that stands is not refined, so a pause changes nothing.
    while True:
        faulted = episode.clock < scenario.fault_duration - _INSTANT
        _switch(scenario, faulted, topologies, work.columns)
        until = min(end, scenario.fault_duration) if faulted else end
        count = math.ceil((until - episode.clock) / task.time_step - 1e-6)
        for left in range(count, 0, -1):
            if episode.spread >= math.pi:
                break
            time = (until - episode.clock) / left
            episode.unconverged += network.integrate(sources, state, work, task.omega_n, time)
            episode.clock, episode.spread, moved = episode.clock + time, _spread(state), True
            episode.peak = max(episode.peak, episode.spread)
        cleared = faulted and episode.clock >= scenario.fault_duration - _INSTANT
        if not cleared:
            break
        episode.clock = scenario.fault_duration
    if moved:
        for k in range(len(sources)):
            work.angles[k] = state[k].angle
        episode.unconverged += not network.solve(sources, state, work)


@jitable
def _switch(scenario: Record, faulted: bool, t: Topologies, columns: np.ndarray) -> None:
    """Y during the fault, or after it."""
    size, bus, outage = len(columns), scenario.bus, scenario.outage
    one, other = (bus, bus) if faulted else (t.outage_ends[outage, 0], t.outage_ends[outage, 1])
    gain, through = t.outage_gains[outage], t.self_impedances[bus] + 1j * scenario.fault_reactance
    for k in range(size):
        near, far = t.from_sources[one, k], t.from_sources[other, k]
        if faulted:
            near, far = near * through.conjugate() * (1 / squared(through)), 0j
        else:
            near, far = gain[0, 0] * near + gain[0, 1] * far, gain[1, 0] * near + gain[1, 1] * far
        for m in range(size):
            change = t.into_sources[one, m] * near + t.into_sources[other, m] * far
            columns[k, m] = t.columns[k, m] + change


@inlined
def _spread(state: np.ndarray) -> float:
    low = high = state[0].angle
    for k in range(len(state)):
        low, high = min(low, state[k].angle), max(high, state[k].angle)
    return high - low


@inlined
def _assess(
    episode: Record, state: np.ndarray, sources: np.ndarray, rest: np.ndarray
) -> tuple[float, int]:
    """The mean squared distance from the equilibrium, and the number of saturated converters."""
    centre, distance, saturated, episode.authority = 0.0, 0.0, 0, False
    for k in range(len(sources)):
        centre += sources[k].weight * state[k].angle
    for k in range(len(sources)):
        error = state[k].angle - centre - rest[k]
        distance += error * error
        saturated += state[k].drop != 0
        episode.authority |= _has_authority(sources[k], state[k])
    if saturated:
        episode.last_saturated = episode.clock
    return distance / len(sources), saturated


@inlined
def _observe(
    j: int,
    units: int,
    episode: Record,
    state: np.ndarray,
    scenario: Record,
    task: Record,
    sources: np.ndarray,
    pending: np.ndarray,
    observations: np.ndarray,
    values: np.ndarray,
) -> None:
    size = len(sources)
    for k in range(size):
        source, own, unit = sources[k], state[k], sources[k].unit
        values[len(NETWORK_VALUES) + k, j] = own.angle
        speed = own.speed + network.limit_speed(source, own)
        values[len(NETWORK_VALUES) + size + k, j] = speed
        if unit < 0:
            continue
        voltage = network.terminal_voltage(source, own)
        for group, value in enumerate(
            (
                network.power(own),
                math.sqrt(squared(own.current)),
                1.0 * (own.drop != 0),
                network.reactive_power(source, own),
                math.sqrt(squared(voltage)),
                own.voltage,
            )
        ):
            values[_converter_row(_POWER + group, unit, size, units), j] = value
        row, told = j * units + unit, source.told_reactance
        truth = voltage, own.current, task.omega_n * speed
        noise = task.noise, scenario.key, episode.steps * units + unit
        seen = observing.bounded(observing.measure(truth, told - source.coupling, *noise))
        observing.write_state(observations, row, seen, own.drop != 0)
        observing.write_estimates(observations, row, told, source.p_ref)
        observing.write_terminal(observations, row, seen, pending.shape[1], 2)
    observing.write_pending(observations[j * units : (j + 1) * units], pending[j * units :])
