"""Observations, whatever the task: their layout, their bounds, and what a converter can measure."""

import math
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Box

from gfm_env._engine.actions import JUMP, POWER
from gfm_env._model.events import MAX_VOLTAGE
from gfm_env._model.laws import Value
from gfm_env._numerics.compiler import inlined
from gfm_env._numerics.functions import angle_of, clip, squared
from gfm_env._numerics.streams import gaussian
from gfm_env._tasks.scenario import MAX_ANGLE
from gfm_env._tasks.task import Task

MAX_SPEED = 100.0
MAX_ESTIMATE = 10.0

THETA, SPEED, MODE, GRID_VOLTAGE, REACTANCE, P_REF, PENDING = range(7)
TERMINAL_VOLTAGE, ACTIVE_POWER, REACTIVE_POWER = range(-3, 0)
"""Where things stand in one converter's observation. The last three count from `common_size`."""

NEGATIVE_VOLTAGE, INTERNAL_VOLTAGE, PENDING_VOLTAGE = range(3)
"""What grid support adds from there on."""


class Reading(NamedTuple):
    """The truth at one converter. Its phasors are in the converter's own frame."""

    voltage: complex
    current: complex
    speed: float
    saturated: bool


class Seen(NamedTuple):
    """What a converter makes of a reading: its estimates of θ and the source, and the terminal."""

    theta: float
    speed: float
    source: float
    voltage: float
    power: float
    reactive_power: float


@inlined
def common_size(action_delay: int) -> int:
    """How many numbers every task of whole events has at the start of an observation."""
    return PENDING + 2 * action_delay + 3


def make_spaces(task: Task, converters: int | None = None) -> tuple[Box, Box]:
    """The observation space and the action space of some converters; by default of all."""
    bounds = [(-MAX_ANGLE, MAX_ANGLE), (-MAX_SPEED, MAX_SPEED), (0, 1), (0, MAX_VOLTAGE)]
    signed = -MAX_ESTIMATE, MAX_ESTIMATE
    if task.observes_estimates:
        bounds += [(0, MAX_ESTIMATE), signed if task.covers_event else (0, MAX_ESTIMATE)]
        bounds += [(-1, 1)] * (2 * task.action_delay)
    if task.covers_event:
        bounds += [(0, MAX_ESTIMATE), signed, signed]
    if task.action_size > 2:
        bounds += [(0, MAX_ESTIMATE), (0, MAX_VOLTAGE)] + [(-1, 1)] * task.action_delay
    count = len(task.converters) if converters is None else converters
    low, high = np.tile(np.array(bounds, np.float32).T, count)
    return Box(low, high), Box(-1.0, 1.0, (task.action_size * count,))


@inlined
def estimated_reactance(reactance: Value, impedance_error: Value) -> Value:
    """The reactance that agents are told."""
    return reactance * (1 + impedance_error)


@inlined
def write_state(
    rows: np.ndarray, j: int, theta: float, speed: float, saturated: int, voltage: float
) -> None:
    rows[j, THETA] = clip(theta, -MAX_ANGLE, MAX_ANGLE)
    rows[j, SPEED] = clip(speed, -MAX_SPEED, MAX_SPEED)
    rows[j, MODE] = 1 - saturated
    rows[j, GRID_VOLTAGE] = clip(voltage, 0.0, MAX_VOLTAGE)


@inlined
def write_estimates(
    rows: np.ndarray, j: int, reactance: float, p_ref: float, pending: np.ndarray
) -> None:
    rows[j, REACTANCE] = min(reactance, MAX_ESTIMATE)
    rows[j, P_REF] = clip(p_ref, -MAX_ESTIMATE, MAX_ESTIMATE)
    for k in range(pending.shape[1]):
        rows[j, PENDING + 2 * k + JUMP] = pending[j, k, JUMP]
        rows[j, PENDING + 2 * k + POWER] = pending[j, k, POWER]


@inlined
def with_noise(truth: Reading, noise: float, key: np.uint64, number: int) -> Reading:
    """Reading `number` of an episode, with noise on both parts of each phasor and on the speed."""
    if noise == 0:
        return truth
    first = 5 * number
    return Reading(
        truth.voltage + noise * complex(gaussian(key, first), gaussian(key, first + 1)),
        truth.current + noise * complex(gaussian(key, first + 2), gaussian(key, first + 3)),
        truth.speed + noise * gaussian(key, first + 4),
        truth.saturated,
    )


@inlined
def interpret(reading: Reading, grid_reactance: float) -> Seen:
    """The converter takes the source to be behind `grid_reactance`."""
    voltage, current = reading.voltage, reading.current
    source = voltage + complex(grid_reactance * current.imag, -grid_reactance * current.real)
    power, sizes = voltage * current.conjugate(), (squared(source), squared(voltage))
    estimates = -angle_of(source), reading.speed, math.sqrt(sizes[0])
    return Seen(*estimates, math.sqrt(sizes[1]), power.real, power.imag)


@inlined
def write_seen(rows: np.ndarray, j: int, seen: Seen, saturated: int, action_delay: int) -> None:
    write_state(rows, j, seen.theta, seen.speed, saturated, seen.source)
    end = common_size(action_delay)
    rows[j, end + TERMINAL_VOLTAGE] = min(seen.voltage, MAX_ESTIMATE)
    rows[j, end + ACTIVE_POWER] = clip(seen.power, -MAX_ESTIMATE, MAX_ESTIMATE)
    rows[j, end + REACTIVE_POWER] = clip(seen.reactive_power, -MAX_ESTIMATE, MAX_ESTIMATE)
