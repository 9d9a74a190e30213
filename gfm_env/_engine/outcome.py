"""What a reset or a step hands back, for every environment of a batch."""

from typing import NamedTuple

import numpy as np

from gfm_env._model.parameters import STEP
from gfm_env._numerics.compiler import inlined, jitable
from gfm_env._plants.blocks import RED, Record

ANGLE_TOLERANCE = 0.05
FREQUENCY_TOLERANCE = 1e-3

VALUES = (
    "reward",
    "cost",
    "applied_jump",
    "applied_power",
    "power",
    "theta",
    "delta_omega",
    "time",
)
_REWARD, _COST, _APPLIED_JUMP, _APPLIED_POWER, _POWER, _THETA, _DELTA_OMEGA, _TIME = range(8)

FLAGS = ("zone", "steps", "saturated", "terminated", "truncated", "is_success")
_ZONE, _STEPS, _SATURATED, _TERMINATED, _TRUNCATED, _IS_SUCCESS = range(6)


class Outcome(NamedTuple):
    """The observations, one row an environment, and the truth behind them, one column each."""

    observations: np.ndarray
    values: np.ndarray
    flags: np.ndarray

    @classmethod
    def empty(cls, size: int, observation_size: int) -> "Outcome":
        return cls(
            np.empty((size, observation_size), np.float32),
            np.empty((len(VALUES), size)),
            np.empty((len(FLAGS), size), np.uint8),
        )

    def get(self, name: str) -> np.ndarray:
        """One of `VALUES` or `FLAGS`, as a view."""
        if name in VALUES:
            return self.values[VALUES.index(name)]
        row = FLAGS.index(name)
        return self.flags[row] if row in (_ZONE, _STEPS) else self.flags[row].view(bool)


@inlined
def _copy(source: np.ndarray, table: np.ndarray, row: int, first: int, count: int) -> None:
    target = table[row, first:]
    for i in range(count):
        target[i] = source[i]


@jitable
def report_correction(block: Record, first: int, count: int, values: np.ndarray) -> None:
    """Write the applied correction of a block whose first environment is number `first`."""
    _copy(block.jump, values, _APPLIED_JUMP, first, count)
    _copy(block.power_change, values, _APPLIED_POWER, first, count)


@jitable
def report(
    block: Record, first: int, count: int, task: Record, values: np.ndarray, flags: np.ndarray
) -> None:
    """Write all other values and flags. One loop a row keeps each of them vectorised."""
    _copy(block.reward, values, _REWARD, first, count)
    _copy(block.cost, values, _COST, first, count)
    _copy(block.power, values, _POWER, first, count)
    _copy(block.theta, values, _THETA, first, count)
    _copy(block.delta_omega, values, _DELTA_OMEGA, first, count)
    _copy(block.zone, flags, _ZONE, first, count)
    _copy(block.steps, flags, _STEPS, first, count)
    _copy(block.saturated, flags, _SATURATED, first, count)
    _copy(block.terminated, flags, _TERMINATED, first, count)

    time = values[_TIME, first:]
    truncated, is_success = flags[_TRUNCATED, first:], flags[_IS_SUCCESS, first:]
    last_step = task.episode_steps
    for i in range(count):
        time[i] = block.steps[i] * STEP
    for i in range(count):
        truncated[i] = (block.steps[i] >= last_step) & (block.terminated[i] == 0)
    for i in range(count):
        is_success[i] = (
            (block.zone[i] != RED)
            & (block.saturated[i] == 0)
            & (abs(block.theta[i] - block.theta_eq[i]) < ANGLE_TOLERANCE)
            & (abs(block.delta_omega[i]) < FREQUENCY_TOLERANCE)
        )
