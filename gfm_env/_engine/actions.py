"""Actions, whatever the task: their delay, their scale, and when they count."""

from typing import Any

import numpy as np

from gfm_env._model.laws import Value
from gfm_env._numerics.compiler import Record, inlined
from gfm_env._numerics.functions import clip
from gfm_env._numerics.generic import larger

JUMP, POWER, VOLTAGE = range(3)
"""Where things stand in one converter's action. Only grid support has the third."""

DISTURBED_VOLTAGE = 0.9
"""Through a whole event, actions also count while the terminal voltage is below this."""


def check_actions(actions: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return actions of the given shape as the kernels take them: in one flat row."""
    try:
        array = np.array(actions, np.float64, order="C")
    except (TypeError, ValueError):
        raise ValueError(f"the action must be numbers of shape {shape}, got {actions!r}") from None
    if array.shape != shape and (array := completed(array, shape[-1])).shape != shape:
        raise ValueError(f"the action must have shape {shape}, got shape {np.shape(actions)}")
    return array.ravel()


def completed(actions: np.ndarray, size: int) -> np.ndarray:
    """Where an action has three numbers and is given two, the third is 0."""
    if size != VOLTAGE + 1 or actions.shape[-1:] != (VOLTAGE,):
        return actions
    return np.concatenate([actions, np.zeros_like(actions[..., :1])], axis=-1)


@inlined
def correction(
    jump: Value, power: Value, max_jump: float, max_power: float, both_ways: bool
) -> tuple[Value, Value]:
    """The jump of θ and the ΔP_ref that an action asks for."""
    return max_jump * (jump if both_ways else -larger(-jump, -0.0)), max_power * power


@inlined
def has_nan(actions: np.ndarray) -> bool:
    invalid = 0
    for k in range(len(actions)):
        invalid += actions[k] != actions[k]
    return invalid > 0


@inlined
def _queue(pending: np.ndarray, j: int, part: int, value: float) -> float:
    """Put one part of an action at the back of converter j's queue, and return that now due."""
    for k in range(pending.shape[1] - 1, -1, -1):
        pending[j, k, part], value = value, pending[j, k, part]
    return value


@inlined
def delay(pending: np.ndarray, j: int, jump: float, power: float) -> tuple[float, float]:
    """Queue an action of two numbers, and return the one now due."""
    return _queue(pending, j, JUMP, jump), _queue(pending, j, POWER, power)


@inlined
def receive(
    block: Record, first: int, count: int, size: int, actions: np.ndarray, pending: np.ndarray
) -> None:
    """Put the action of `size` numbers that is due into the block, and start the step."""
    own = actions[size * first :]
    for i in range(count):
        block.jump[i] = clip(own[size * i + JUMP], -1.0, 1.0)
        block.power_change[i] = clip(own[size * i + POWER], -1.0, 1.0)
    for i in range(count if pending.shape[1] else 0):
        due = delay(pending, first + i, block.jump[i], block.power_change[i])
        block.jump[i], block.power_change[i] = due
    for i in range(count if size > VOLTAGE else 0):
        change = clip(own[size * i + VOLTAGE], -1.0, 1.0)
        block.voltage_change[i] = _queue(pending, first + i, VOLTAGE, change)
    for i in range(count):
        block.reward[i] = block.cost[i] = 0.0
        block.active[i] = 1 - (block.terminated[i] | block.paused[i])


@inlined
def receive_nothing(block: Record, first: int, count: int, pending: np.ndarray) -> None:
    """Start a step that the active lanes skip. They have no authority in it."""
    for i in range(count if pending.shape[1] else 0):
        for part in range(pending.shape[2] if block.active[i] else 0):
            _queue(pending, first + i, part, 0.0)
