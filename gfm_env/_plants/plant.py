"""What the rules of an episode need of a plant with one converter."""

import math
from collections.abc import Callable
from typing import NamedTuple

from gfm_env._model.sequences import Thevenin, phase_squares
from gfm_env._model.steady import Rest
from gfm_env._numerics.compiler import Record, inlined


class Terminal(NamedTuple):
    """A converter at one instant. The phasors of both sequences are in its own frame.

    `power` is the mean over a cycle, and `speed` is Δω with what the power limits add to it.
    """

    voltage: complex
    current: complex
    negative_voltage: complex
    negative_current: complex
    power: float
    internal_voltage: float
    speed: float
    saturated: bool


@inlined
def phase_sizes(positive: complex, negative: complex) -> tuple[float, float]:
    """The lowest and the highest of the three phases."""
    lowest, highest = phase_squares((positive.real, positive.imag), (negative.real, negative.imag))
    return math.sqrt(lowest), math.sqrt(highest)


class Plant(NamedTuple):
    """A plant with one limiter. Its functions compile into the episode's kernels.

    `block` holds the environments, `i` is a lane of it, and `task` is the record of the settings.

    Attributes
    ----------
    fields : tuple of str
        The plant's own fields of a block.
    longest_stair : float
        A ramp of the grid reaches the plant as stairs. This is the most that one may change the
        voltage or the reactance, in p.u.
    equilibrium : (task, power, grid, v_set) -> Rest
        As `steady.rest`.
    connect : (block, i, task, faulted)
        Take note of a new grid, and of its `theta_sat`.
    place : (block, i, task)
        Settle all other states for the given `theta` and `delta_omega`.
    advance : (block, count, task)
        Simulate the first `count` lanes for their `remaining` time, or until they fail. Applies
        `jump` at once and holds `power_change`. Updates `theta`, `delta_omega`, `peak` and
        `trough`, also where no time remains.
    terminal : (block, i, task) -> Terminal
    signals : (block, i, task) -> dict
        What the plant adds to a trace. Plain Python.
    """

    fields: tuple[str, ...]
    longest_stair: float
    equilibrium: Callable[[Record, float, Thevenin, float], Rest]
    connect: Callable[[Record, int, Record, bool], None]
    place: Callable[[Record, int, Record], None]
    advance: Callable[[Record, int, Record], None]
    terminal: Callable[[Record, int, Record], Terminal]
    signals: Callable[[Record, int, Record], dict[str, float]]
