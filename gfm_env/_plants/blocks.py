"""The memory that the kernels work on.

Environments are stored in blocks of `LANES`. A block is a record with one short array a field, so
``block.theta[i]`` is the angle of its i-th environment. Fields sit at fixed offsets and cannot
overlap, which is what lets LLVM turn a loop over lanes into vector instructions.
"""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np

from gfm_env._model.laws import LOWEST_ANGLE
from gfm_env._model.parameters import EPISODE_STEPS
from gfm_env._numerics.compiler import inlined, kernel
from gfm_env._tasks.scenario import QUANTITIES
from gfm_env._tasks.task import Task

Record: TypeAlias = Any
"""One element of a structured array, whose fields kernels read as attributes."""

LANES = 64
_CACHE_LINE = 64

ZONES = ("orange", "green", "light_yellow", "full_yellow", "red")
ORANGE, GREEN, LIGHT_YELLOW, FULL_YELLOW, RED = range(len(ZONES))

_FLOAT_FIELDS = (
    # Parameters of the episode.
    "p_ref",
    "reactance",
    "grid_voltage",
    "theta_eq",
    "theta_sat",
    "theta_ue",
    "theta_fail",
    # Inputs of the plant.
    "jump",  # rad
    "power_change",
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
_INTEGER_FIELDS = ("saturated", "zone", "steps", "active", "terminated", "skip_until")


def block_dtype(plant_fields: Iterable[str]) -> np.dtype:
    """The type of a block with a plant's own float fields after the common ones."""
    floats = [(name, "f8", LANES) for name in (*_FLOAT_FIELDS, *plant_fields)]
    return np.dtype(floats + [(name, "i8", LANES) for name in _INTEGER_FIELDS])


def new_blocks(size: int, dtype: np.dtype) -> np.ndarray:
    """Zeroed blocks for `size` environments. Many start on a cache line, where loads are faster."""
    count = -(-size // LANES)
    if count < 8:
        return np.zeros(count, dtype)
    memory = np.zeros(count * dtype.itemsize + _CACHE_LINE, np.uint8)
    return np.ndarray(count, dtype, memory, offset=-memory.ctypes.data % _CACHE_LINE)


_CONVERTER = ("v_ref", "inertia", "droop", "i_max", "beta", "omega_n")
_REWARD = ("angle", "orange", "green", "light_yellow", "full_yellow", "failure")
SETTINGS = np.dtype(
    [(name, "f8") for name in _CONVERTER]
    + [(f"{name}_penalty", "f8") for name in _REWARD]
    + [(name, "f8") for name in ("max_jump", "max_power", "omega_min", "omega_max", "noise")]
    + [(name, "f8", 2) for name in QUANTITIES]
    + [("time_step", "f8"), ("episode_steps", "i8")]
    + [(name, "?") for name in ("compensation", "observes_estimates", "forced_saturation")],
    align=True,
)
"""What all environments of a batch share."""


def pack_settings(task: Task, episode_steps: int = EPISODE_STEPS) -> np.ndarray:
    """A task as an array of one `SETTINGS` record."""
    values = {
        **{name: getattr(task.converter, name) for name in _CONVERTER},
        **{f"{name}_penalty": getattr(task.reward, name) for name in _REWARD},
        **task.ranges,
        "max_jump": task.limits.jump,
        "max_power": task.limits.power,
        "omega_min": task.omega_bounds[0],
        "omega_max": task.omega_bounds[1],
        "noise": task.observation_noise,
        "episode_steps": episode_steps,
        "compensation": task.ride_through == "compensation",
        "observes_estimates": task.observes_estimates,
        "forced_saturation": task.forced_saturation,
        "time_step": task.time_step,
    }
    return np.array([tuple(values[name] for name in SETTINGS.names or ())], SETTINGS)


@inlined
def has_failed(block: Record, i: int) -> bool:
    """Whether θ has left the safe range at any instant so far."""
    return bool((block.peak[i] > block.theta_fail[i]) | (block.trough[i] < LOWEST_ANGLE))


@inlined
def as_words(blocks: np.ndarray) -> np.ndarray:
    """Blocks as plain memory, indexed by block, field and lane. Every field is one word a lane."""
    return blocks.view(np.int64).reshape((len(blocks), blocks.itemsize // (8 * LANES), LANES))


@inlined
def copy_lane(source: np.ndarray, source_lane: int, target: np.ndarray, target_lane: int) -> None:
    """Copy one environment, counted across blocks, between two arrays from `as_words`."""
    source_block, i = divmod(source_lane, LANES)
    target_block, j = divmod(target_lane, LANES)
    for field in range(source.shape[1]):
        target[target_block, field, j] = source[source_block, field, i]


@kernel
def gather(source: np.ndarray, lanes: np.ndarray, target: np.ndarray) -> None:
    """Fill the blocks `target` with the given environments of the blocks `source`."""
    source_words, target_words = as_words(source), as_words(target)
    for k in range(len(lanes)):
        copy_lane(source_words, lanes[k], target_words, k)
