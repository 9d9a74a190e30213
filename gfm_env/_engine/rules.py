"""The rules of an episode, whatever the plant: actions, zones, reward and observation."""

import numpy as np

from gfm_env._engine.sampling import gaussian
from gfm_env._model.laws import Value
from gfm_env._model.parameters import STEP
from gfm_env._numerics.compiler import inlined, jitable
from gfm_env._numerics.functions import clip
from gfm_env._plants.blocks import FULL_YELLOW, GREEN, LIGHT_YELLOW, ORANGE, RED, Record, has_failed
from gfm_env._tasks.scenario import MAX_ANGLE, MAX_VOLTAGE

MAX_SPEED = 100.0
MAX_ESTIMATE = 10.0

THETA, SPEED, MODE, GRID_VOLTAGE, REACTANCE, P_REF, PENDING = range(7)
"""Where things stand in an observation."""

JUMP, POWER = range(2)
"""Where things stand in an action."""


@inlined
def delay(pending: np.ndarray, j: int, jump: float, power: float) -> tuple[float, float]:
    """Put an action at the back of environment j's queue, and return the one now due."""
    for k in range(pending.shape[1] - 1, -1, -1):
        pending[j, k, JUMP], jump = jump, pending[j, k, JUMP]
        pending[j, k, POWER], power = power, pending[j, k, POWER]
    return jump, power


@inlined
def receive(
    block: Record, first: int, count: int, actions: np.ndarray, pending: np.ndarray
) -> None:
    """Put the action that is due into `jump` and `power_change`. `actions` is flat."""
    own = actions[2 * first :]
    for i in range(count):
        block.jump[i] = clip(own[2 * i + JUMP], -1.0, 1.0)
        block.power_change[i] = clip(own[2 * i + POWER], -1.0, 1.0)
    for i in range(count if pending.shape[1] else 0):
        due = delay(pending, first + i, block.jump[i], block.power_change[i])
        block.jump[i], block.power_change[i] = due


@jitable
def command(block: Record, count: int, task: Record) -> None:
    """Turn the actions of the active lanes into corrections. They count only in saturation."""
    max_jump, max_power = task.max_jump, task.max_power
    for i in range(count):
        jump = max_jump * min(block.jump[i], 0.0)
        power_change = max_power * block.power_change[i]
        authority = block.active[i] & block.saturated[i] & (not has_failed(block, i))
        block.jump[i] = jump if authority else 0.0
        block.power_change[i] = power_change if authority else 0.0
        block.remaining[i] = STEP if block.active[i] else 0.0


@inlined
def zone(block: Record, i: int) -> int:
    theta = block.theta[i]
    yellow = FULL_YELLOW if theta > block.theta_ue[i] else LIGHT_YELLOW
    colour = ORANGE if theta < 0 else (yellow if block.saturated[i] else GREEN)
    return RED if has_failed(block, i) else colour


@jitable
def score(block: Record, count: int, task: Record) -> int:
    """Close the step of the active lanes. Returns how many go on to skip an idle step."""
    orange, green = task.orange_penalty, task.green_penalty
    light_yellow, full_yellow = task.light_yellow_penalty, task.full_yellow_penalty
    angle, failure = task.angle_penalty, task.failure_penalty
    skipping = 0
    for i in range(count):
        colour = zone(block, i)
        penalty = (
            angle * (block.theta[i] - block.theta_eq[i]) ** 2
            + orange * (colour == ORANGE)
            + green * (colour == GREEN)
            + light_yellow * (colour == LIGHT_YELLOW)
            + full_yellow * (colour == FULL_YELLOW)
        )
        failed = colour == RED
        block.reward[i] -= block.active[i] * (failure if failed else penalty)
        block.cost[i] += block.active[i] * ((colour == ORANGE) | (colour >= FULL_YELLOW))
        block.steps[i] += block.active[i]
        block.zone[i] = colour
        block.terminated[i] = failed
        idle = (not failed) & (block.saturated[i] == 0)
        block.active[i] = idle & (block.steps[i] < block.skip_until[i])
        skipping += block.active[i]
    return skipping


@jitable
def observe(
    block: Record,
    first: int,
    count: int,
    task: Record,
    scenarios: np.ndarray,
    pending: np.ndarray,
    observations: np.ndarray,
) -> None:
    """Write the observations of a block whose first environment is number `first`."""
    rows, omega_n = observations[first:], task.omega_n
    if task.noise == 0:
        for i in range(count):
            speed = omega_n * block.delta_omega[i]
            _measure(rows, i, block.theta[i], speed, block.saturated[i], block.grid_voltage[i])
    else:
        for i in range(count):
            key, index = scenarios[first + i].key, 3 * block.steps[i]
            theta = block.theta[i] + task.noise * gaussian(key, index)
            speed = omega_n * block.delta_omega[i] + task.noise * gaussian(key, index + 1)
            voltage = block.grid_voltage[i] + task.noise * gaussian(key, index + 2)
            _measure(rows, i, theta, speed, block.saturated[i], voltage)
    for i in range(count if task.observes_estimates else 0):
        reactance = estimated_reactance(block.reactance[i], scenarios[first + i].impedance_error)
        rows[i, REACTANCE] = min(reactance, MAX_ESTIMATE)
        rows[i, P_REF] = min(block.p_ref[i], MAX_ESTIMATE)
        for k in range(pending.shape[1]):
            rows[i, PENDING + 2 * k + JUMP] = pending[first + i, k, JUMP]
            rows[i, PENDING + 2 * k + POWER] = pending[first + i, k, POWER]


@inlined
def _measure(
    rows: np.ndarray, i: int, theta: float, speed: float, saturated: int, voltage: float
) -> None:
    rows[i, THETA] = clip(theta, -MAX_ANGLE, MAX_ANGLE)
    rows[i, SPEED] = clip(speed, -MAX_SPEED, MAX_SPEED)
    rows[i, MODE] = 1 - saturated
    rows[i, GRID_VOLTAGE] = clip(voltage, 0.0, MAX_VOLTAGE)


@inlined
def estimated_reactance(reactance: Value, impedance_error: Value) -> Value:
    """The reactance that agents are told."""
    return reactance * (1 + impedance_error)
