"""Actions, whatever the task: their delay, their scale, and when they count."""

from typing import Any

import numpy as np

from gfm_env._model import Value
from gfm_env._numerics import Record, clip, inlined, larger

JUMP, POWER = range(2)
"""Where things stand in one converter's action."""

DISTURBED_VOLTAGE = 0.9
"""Through a whole event, actions also count while the terminal voltage is below this."""


def check_actions(actions: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return actions of the given shape as the kernels take them: in one flat row."""
    try:
        array = np.array(actions, np.float64, order="C")
    except (TypeError, ValueError):
        raise ValueError(f"the action must be numbers of shape {shape}, got {actions!r}") from None
    if array.shape != shape:
        raise ValueError(f"the action must have shape {shape}, got shape {array.shape}")
    return array.ravel()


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
def delay(pending: np.ndarray, j: int, jump: float, power: float) -> tuple[float, float]:
    """Put an action at the back of converter j's queue, and return the one now due."""
    for k in range(pending.shape[1] - 1, -1, -1):
        pending[j, k, JUMP], jump = jump, pending[j, k, JUMP]
        pending[j, k, POWER], power = power, pending[j, k, POWER]
    return jump, power


@inlined
def receive(
    block: Record, first: int, count: int, actions: np.ndarray, pending: np.ndarray
) -> None:
    """Put the action that is due into `jump` and `power_change`, and start the step."""
    own = actions[2 * first :]
    for i in range(count):
        block.jump[i] = clip(own[2 * i + JUMP], -1.0, 1.0)
        block.power_change[i] = clip(own[2 * i + POWER], -1.0, 1.0)
    for i in range(count if pending.shape[1] else 0):
        due = delay(pending, first + i, block.jump[i], block.power_change[i])
        block.jump[i], block.power_change[i] = due
    for i in range(count):
        block.reward[i] = block.cost[i] = 0.0
        block.active[i] = 1 - (block.terminated[i] | block.paused[i])


@inlined
def receive_nothing(block: Record, first: int, count: int, pending: np.ndarray) -> None:
    """Start a step that the active lanes skip. They have no authority in it."""
    for i in range(count if pending.shape[1] else 0):
        if block.active[i]:
            delay(pending, first + i, 0.0, 0.0)
