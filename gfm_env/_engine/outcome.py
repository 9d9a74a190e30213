"""What a reset or a step hands back, for every environment of a batch."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gfm_env._model.parameters import STEP
from gfm_env._numerics.compiler import Record, inlined

ANGLE_TOLERANCE = 0.05
FREQUENCY_TOLERANCE = 1e-3

VALUES = (
    "reward",
    "cost",
    "time",
    "applied_jump",
    "applied_power",
    "power",
    "theta",
    "delta_omega",
)
"""The first rows of the values of one converter. A network's start with the same three."""
REWARD, COST, TIME, _APPLIED_JUMP, _APPLIED_POWER, _POWER, _THETA, DELTA_OMEGA = range(8)

FLAGS = ("saturated", "terminated", "truncated", "is_success", "zone")
SATURATED, TERMINATED, TRUNCATED, IS_SUCCESS, ZONE = range(len(FLAGS))

Rows = Mapping[str, int | slice]
"""The row of each value; several rows for one that every source or converter has."""


class Outcome(NamedTuple):
    """The observations, one row a converter, and the truth behind them, one column an episode."""

    observations: np.ndarray
    values: np.ndarray
    flags: np.ndarray
    rows: Rows

    def get(self, name: str) -> np.ndarray:
        """One of the values or `FLAGS`, as a view."""
        if name in self.rows:
            return self.values[self.rows[name]]
        row = self.flags[FLAGS.index(name)]
        return row if name == "zone" else row.view(bool)

    def put(self, lanes: np.ndarray, other: "Outcome") -> None:
        """Replace that of some environments."""
        self.values[:, lanes], self.flags[:, lanes] = other.values, other.flags
        observations = self.observations.reshape(self.flags.shape[1], -1)
        observations[lanes] = other.observations.reshape(len(lanes), -1)

    def copy(self) -> "Outcome":
        return Outcome(self.observations.copy(), self.values.copy(), self.flags.copy(), self.rows)


@inlined
def copy_row(source: np.ndarray, table: np.ndarray, row: int, first: int, count: int) -> None:
    """One loop a row keeps each of them vectorised."""
    target = table[row, first:]
    for i in range(count):
        target[i] = source[i]


@inlined
def report_correction(block: Record, first: int, count: int, size: int, values: np.ndarray) -> None:
    """Write the applied correction of a block whose first environment is number `first`.

    If it has a third number, that takes the last row.
    """
    copy_row(block.jump, values, _APPLIED_JUMP, first, count)
    copy_row(block.power_change, values, _APPLIED_POWER, first, count)
    copy_row(block.voltage_change, values, len(values) - 1, first, count if size > 2 else 0)


@inlined
def report_state(
    block: Record, first: int, count: int, values: np.ndarray, flags: np.ndarray
) -> None:
    """Write the other `VALUES`, and the flags that no task defines in its own way."""
    copy_row(block.reward, values, REWARD, first, count)
    copy_row(block.cost, values, COST, first, count)
    copy_row(block.power, values, _POWER, first, count)
    copy_row(block.theta, values, _THETA, first, count)
    copy_row(block.delta_omega, values, DELTA_OMEGA, first, count)
    copy_row(block.saturated, flags, SATURATED, first, count)
    copy_row(block.terminated, flags, TERMINATED, first, count)
    time = values[TIME, first:]
    for i in range(count):
        time[i] = block.steps[i] * STEP


@inlined
def is_at_rest(saturated: int, angle_error: float, frequency_error: float) -> bool:
    """The test of recovery at one instant."""
    near = (abs(angle_error) < ANGLE_TOLERANCE) & (abs(frequency_error) < FREQUENCY_TOLERANCE)
    return near & (saturated == 0)
