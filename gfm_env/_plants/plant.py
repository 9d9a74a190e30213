"""What the rules of an episode need of a plant with one converter."""

from collections.abc import Callable
from typing import NamedTuple

from gfm_env._numerics import Record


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
    equilibrium : (task, p_ref, reactance, grid_voltage) -> float
        The angle of the equilibrium in normal mode, or NaN if there is none.
    connect : (block, i, task, faulted)
        Take note of a new `grid_voltage`, `reactance` and `theta_sat`.
    place : (block, i, task)
        Settle all other states for the given `theta` and `delta_omega`.
    advance : (block, count, task)
        Simulate the first `count` lanes for their `remaining` time, or until they fail. Applies
        `jump` at once and holds `power_change`. Updates `theta`, `delta_omega`, `power`,
        `saturated`, `peak` and `trough`, also where no time remains.
    terminal : (block, i, task) -> (complex, complex)
        The voltage and the current at the terminal, in the converter's frame.
    signals : (block, i, task) -> dict
        What the plant adds to a trace, the size of its `current` included. Plain Python.
    """

    fields: tuple[str, ...]
    longest_stair: float
    equilibrium: Callable[[Record, float, float, float], float]
    connect: Callable[[Record, int, Record, bool], None]
    place: Callable[[Record, int, Record], None]
    advance: Callable[[Record, int, Record], None]
    terminal: Callable[[Record, int, Record], tuple[complex, complex]]
    signals: Callable[[Record, int, Record], dict[str, float]]
