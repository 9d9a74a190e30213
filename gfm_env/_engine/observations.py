"""Observations, whatever the task: their layout, their bounds, and what a converter can measure."""

import math
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Box

from gfm_env._engine.actions import JUMP, POWER
from gfm_env._model import MAX_VOLTAGE, Value
from gfm_env._numerics import clip, gaussian, inlined, squared
from gfm_env._tasks import MAX_ANGLE, Task

MAX_SPEED = 100.0
MAX_ESTIMATE = 10.0

THETA, SPEED, MODE, GRID_VOLTAGE, REACTANCE, P_REF, PENDING = range(7)
TERMINAL_VOLTAGE, ACTIVE_POWER, REACTIVE_POWER = range(-3, 0)
"""Where things stand in one converter's observation."""


class Reading(NamedTuple):
    """The truth at one converter. Its phasors are in the converter's own frame."""

    voltage: complex
    current: complex
    speed: float
    saturated: bool


def make_spaces(task: Task, converters: int | None = None) -> tuple[Box, Box]:
    """The observation space and the action space of some converters; by default of all."""
    bounds = [(-MAX_ANGLE, MAX_ANGLE), (-MAX_SPEED, MAX_SPEED), (0, 1), (0, MAX_VOLTAGE)]
    signed = -MAX_ESTIMATE, MAX_ESTIMATE
    if task.observes_estimates:
        bounds += [(0, MAX_ESTIMATE), signed if task.covers_event else (0, MAX_ESTIMATE)]
        bounds += [(-1, 1)] * (2 * task.action_delay)
    if task.covers_event:
        bounds += [(0, MAX_ESTIMATE), signed, signed]
    count = len(task.converters) if converters is None else converters
    low, high = np.tile(np.array(bounds, np.float32).T, count)
    return Box(low, high), Box(-1.0, 1.0, (2 * count,))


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
def write_reading(rows: np.ndarray, j: int, reading: Reading, grid_reactance: float) -> None:
    """What a converter makes of its terminal. It takes the source to be behind `grid_reactance`."""
    source = reading.voltage - 1j * grid_reactance * reading.current
    theta, size = -math.atan2(source.imag, source.real), math.sqrt(squared(source))
    write_state(rows, j, theta, reading.speed, reading.saturated, size)
    power = reading.voltage * reading.current.conjugate()
    rows[j, TERMINAL_VOLTAGE] = min(math.sqrt(squared(reading.voltage)), MAX_ESTIMATE)
    rows[j, ACTIVE_POWER] = clip(power.real, -MAX_ESTIMATE, MAX_ESTIMATE)
    rows[j, REACTIVE_POWER] = clip(power.imag, -MAX_ESTIMATE, MAX_ESTIMATE)
