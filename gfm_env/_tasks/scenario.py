"""Scenarios: what happens to the converter in one episode."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gfm_env._model.checks import check_integer, check_names, check_number

MAX_FAULT_DURATION = 10.0
MAX_VOLTAGE = 2.0
MAX_ANGLE = 2 * math.pi
MAX_DELTA_OMEGA = 0.25
MAX_SEED = 2**64 - 1

# Lowest value, highest value and unit of each quantity that a task can draw.
_RANGES = {
    "fault_duration": (0, MAX_FAULT_DURATION, "in s, not ms"),
    "fault_voltage": (0, MAX_VOLTAGE, "in p.u., not % or kV"),
    "post_fault_voltage": (0, MAX_VOLTAGE, "in p.u., not % or kV"),
    "phase_jump": (-math.pi, math.pi, "in rad, not °"),
    "reactance": (1e-3, math.inf, "in p.u."),
    "p_ref": (0, math.inf, "in p.u."),
    "impedance_error": (-0.9, 1, "relative: 0.1 is 10 %"),
}
QUANTITIES = tuple(_RANGES)
OPTIONS = (*QUANTITIES, "state")

SCENARIO = np.dtype(
    [(name, "f8") for name in (*QUANTITIES, "theta", "delta_omega")] + [("key", "u8")]
)
"""A scenario as the kernels see it. NaN marks what is not pinned; `key` seeds its noise."""


@dataclass(frozen=True, kw_only=True, slots=True)
class Scenario:
    """One episode's conditions. What is None is drawn from the task's distribution.

    ``env.reset(seed=scenario.seed, options=scenario.options)`` starts it.

    Parameters
    ----------
    fault_duration : float
        In s.
    fault_voltage, post_fault_voltage : float
        Grid voltage V_g during and after the fault, in p.u.
    phase_jump : float
        Jump of the grid's phase at clearing, added to θ, in rad.
    reactance, p_ref : float
        X and P_0 for this episode, in p.u.
    impedance_error : float
        Agents are told a reactance of X (1 + `impedance_error`).
    state : tuple of float
        (θ in rad, Δω in p.u.) to start from, in place of a fault.
    seed : int
        Decides the observation noise and whatever is drawn.
    name : str
        A label for results.
    """

    fault_duration: float | None = None
    fault_voltage: float | None = None
    post_fault_voltage: float | None = None
    phase_jump: float | None = None
    reactance: float | None = None
    p_ref: float | None = None
    impedance_error: float | None = None
    state: tuple[float, float] | None = None
    seed: int = 0
    name: str = ""

    def __post_init__(self) -> None:
        check_integer("seed", self.seed, 0, MAX_SEED)
        for name in QUANTITIES:
            if (value := getattr(self, name)) is not None:
                check_quantity(name, value)
        if self.state is not None:
            object.__setattr__(self, "state", _check_state(self.state))

    @property
    def options(self) -> dict[str, Any]:
        """What this scenario pins, as the options of `reset`."""
        return {name: value for name in OPTIONS if (value := getattr(self, name)) is not None}


def check_quantity(name: str, value: Any) -> float:
    """Return the value of one of `QUANTITIES` if it is within its range."""
    low, high, unit = _RANGES[name]
    return check_number(name, value, low, high, hint=unit)


def from_options(options: Mapping[str, Any]) -> Scenario:
    """Check the options of `reset`."""
    check_names("reset option", options, OPTIONS)
    return Scenario(**options)


def to_records(scenarios: Sequence[Scenario]) -> np.ndarray:
    """Pack scenarios into an array of `SCENARIO`."""
    # NumPy turns None into NaN.
    rows = [
        (*(getattr(scenario, name) for name in QUANTITIES), *(scenario.state or (None, None)), 0)
        for scenario in scenarios
    ]
    return np.array(rows, SCENARIO)


def from_record(record: np.void) -> Scenario:
    """Unpack a scenario whose quantities have all been drawn."""
    state = None if math.isnan(record["theta"]) else (record["theta"], record["delta_omega"])
    quantities: dict[str, Any] = {name: float(record[name]) for name in QUANTITIES}
    return Scenario(**quantities, state=state)


def _check_state(state: Any) -> tuple[float, float]:
    try:
        theta, delta_omega = state
    except (TypeError, ValueError):
        raise ValueError(f"state must be a pair (theta, delta_omega), got {state!r}") from None
    limit = MAX_DELTA_OMEGA
    return (
        check_number("state's theta", theta, -MAX_ANGLE, MAX_ANGLE, hint="in rad, not °"),
        check_number("state's delta_omega", delta_omega, -limit, limit, hint="in p.u., not rad/s"),
    )
