"""Random numbers, and the scenarios drawn from them.

Every environment of a batch has its own SplitMix64 stream (Steele, Lea and Flood, 2014). NumPy's
generators cannot be kept by the thousand inside a kernel, and may change between releases. With
these streams, copy i of a vector environment equals a single one seeded with seed + i, and a seed
means the same scenario everywhere.
"""

import math

import numpy as np

from gfm_env._numerics.compiler import inlined
from gfm_env._numerics.functions import sine
from gfm_env._plants.blocks import Record

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@inlined
def _random_bits(key: np.uint64, index: int) -> np.uint64:
    """Output number `index` of the stream that starts at `key`."""
    bits = key + np.uint64(index + 1) * _GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inlined
def _uniform(key: np.uint64, index: int) -> float:
    return float(_random_bits(key, index) >> np.uint64(11)) * 2.0**-53


@inlined
def gaussian(key: np.uint64, index: int) -> float:
    """A standard normal number, by the Box-Muller transform."""
    radius = math.sqrt(-2 * math.log(1 - _uniform(key, 2 * index)))
    return radius * sine(2 * math.pi * _uniform(key, 2 * index + 1))


@inlined
def next_stream(stream: np.uint64) -> np.uint64:
    """An environment's stream for the episode after this one."""
    return _random_bits(stream, 0)


@inlined
def fill(scenario: Record, pinned: Record, task: Record, stream: np.uint64, attempt: int) -> None:
    """Make `scenario` a copy of `pinned`, with all that is open drawn from the task's ranges."""
    scenario.key, key = _random_bits(stream, 1), _random_bits(stream, 2 + attempt)
    scenario.theta, scenario.delta_omega = pinned.theta, pinned.delta_omega
    scenario.fault_duration = _pick(pinned.fault_duration, task.fault_duration, key, 0)
    scenario.fault_voltage = _pick(pinned.fault_voltage, task.fault_voltage, key, 1)
    scenario.post_fault_voltage = _pick(pinned.post_fault_voltage, task.post_fault_voltage, key, 2)
    scenario.phase_jump = _pick(pinned.phase_jump, task.phase_jump, key, 3)
    scenario.reactance = _pick(pinned.reactance, task.reactance, key, 4)
    scenario.p_ref = _pick(pinned.p_ref, task.p_ref, key, 5)
    scenario.impedance_error = _pick(pinned.impedance_error, task.impedance_error, key, 6)
    if not math.isnan(pinned.theta):  # A given state stands for the fault and its clearing.
        scenario.fault_duration = 0.0
        scenario.phase_jump = 0.0 if math.isnan(pinned.phase_jump) else pinned.phase_jump


@inlined
def _pick(pinned: float, span: np.ndarray, key: np.uint64, index: int) -> float:
    low, high = span[0], span[1]
    return float(low + (high - low) * _uniform(key, index)) if math.isnan(pinned) else pinned
