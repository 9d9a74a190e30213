"""The plants: what the converter and the grid do between two decisions."""

from typing import Protocol

from gfm_env._plants import detailed, reduced
from gfm_env._plants.blocks import Record


class Plant(Protocol):
    """A module with the following names. Its functions compile into the episode's kernels.

    `block` holds the environments (see `gfm_env._plants.blocks`), `i` is a lane of it, and `task` is the
    `SETTINGS` record.
    """

    @property
    def FIELDS(self) -> tuple[str, ...]:
        """The plant's own fields of a block."""

    def can_rest(self, task: Record, p_ref: float, reactance: float, grid_voltage: float) -> bool:
        """Whether the plant has an equilibrium in normal mode."""

    def equilibrium(
        self, task: Record, p_ref: float, reactance: float, grid_voltage: float
    ) -> float:
        """The angle of that equilibrium."""

    def connect(self, block: Record, i: int, task: Record, faulted: bool) -> None:
        """Take note of a new `grid_voltage` and `theta_sat`."""

    def place(self, block: Record, i: int, task: Record) -> None:
        """Settle all other states for the given `theta` and `delta_omega`."""

    def advance(self, block: Record, count: int, task: Record) -> None:
        """Simulate the first `count` lanes for their `remaining` time, or until they fail.

        Applies `jump` at once and holds `power_change`. Updates `theta`, `delta_omega`, `power`,
        `saturated`, `peak` and `trough`, also where no time remains.
        """

    def signals(self, block: Record, i: int, task: Record) -> dict[str, float]:
        """What the plant adds to a trace. Plain Python, on a NumPy record."""


PLANTS: dict[str, Plant] = {"reduced": reduced, "detailed": detailed}
