"""The memory that the plants of one converter work on.

Environments are stored in blocks of `LANES`. A block is a record with one short array a field, so
``block.theta[i]`` is the angle of its i-th environment. Fields sit at fixed offsets and cannot
overlap, which is what lets LLVM turn a loop over lanes into vector instructions.
"""

from collections.abc import Iterable

import numpy as np

from gfm_env._numerics.compiler import Record, inlined

LANES = 64
_CACHE_LINE = 64

_FLOAT_FIELDS = (
    # Parameters of the episode.
    "p_ref",
    "reactance",
    "grid_voltage",
    "grid_speed",  # The rate of the source's angle, in p.u. of the nominal frequency.
    "theta_eq",
    "theta_sat",
    "theta_fail",
    "theta_floor",
    # Inputs of the plant.
    "jump",  # rad
    "power_change",
    "voltage_change",
    "remaining",  # s still to simulate
    # Outputs of the plant.
    "theta",
    "delta_omega",
    "power",
    "peak",  # The highest θ so far.
    "trough",  # The lowest θ so far.
    # Bookkeeping.
    "reward",
    "cost",
)
_INTEGER_FIELDS = ("saturated", "steps", "active", "terminated", "paused", "skip_until")


def block_dtype(floats: Iterable[str], integers: Iterable[str]) -> np.dtype:
    """The type of a block with a plant's and a task's own fields after the common ones."""
    fields = [(name, "f8", LANES) for name in (*_FLOAT_FIELDS, *floats)]
    return np.dtype(fields + [(name, "i8", LANES) for name in (*_INTEGER_FIELDS, *integers)])


def new_blocks(size: int, dtype: np.dtype) -> np.ndarray:
    """Zeroed blocks for `size` environments. Many start on a cache line, where loads are faster."""
    count = -(-size // LANES)
    if count < 8:
        return np.zeros(count, dtype)
    memory = np.zeros(count * dtype.itemsize + _CACHE_LINE, np.uint8)
    return np.ndarray(count, dtype, memory, offset=-memory.ctypes.data % _CACHE_LINE)


@inlined
def has_failed(block: Record, i: int) -> bool:
    """Whether θ has left the safe range at any instant so far."""
    return (block.peak[i] > block.theta_fail[i]) | (block.trough[i] < block.theta_floor[i])


def as_words(blocks: np.ndarray) -> np.ndarray:
    """Blocks as plain memory, indexed by block, field and lane. Every field is one word a lane."""
    return blocks.view(np.int64).reshape(len(blocks), blocks.itemsize // (8 * LANES), LANES)


@inlined
def copy_lane(source: np.ndarray, source_lane: int, target: np.ndarray, target_lane: int) -> None:
    """Copy one environment, counted across blocks, between two arrays from `as_words`."""
    source_block, i = source_lane // LANES, source_lane % LANES
    target_block, j = target_lane // LANES, target_lane % LANES
    for field in range(source.shape[1]):
        target[target_block, field, j] = source[source_block, field, i]
