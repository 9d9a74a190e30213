"""The figures that a grid code can limit, and how each is measured on an episode's path.

They are taken at the ends of steps. A phasor model says nothing of what is faster than a cycle, so
the instant of a step in the event never counts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gfm_env._model.parameters import STEP
from gfm_env._model.support import reactive_current

Criterion = dict[str, Any]
"""A limit on a ``figure`` of a ``scenario``, with what is needed to measure it, fit for JSON."""

JUMP_SPAN, _SETTLING, _LASTING = 0.1, 0.1, 0.5  # s
INSTANT = 1e-6  # s
_NEARLY = 0.9


class Figure(NamedTuple):
    """`measure` takes an episode's path and the criterion. NaN is for a path that cannot tell."""

    label: str
    highest_limit: float
    is_floor: bool
    measure: Callable[[pd.DataFrame, Criterion], float]


def _between(path: pd.DataFrame, start: float, end: float = np.inf) -> pd.DataFrame:
    return path[(path["time"] > start + INSTANT) & (path["time"] < end - INSTANT)]


def _in_sag(path: pd.DataFrame, criterion: Criterion) -> pd.Series:
    """The reactive current, by the time since the sag began."""
    sag = _between(path, criterion["start"], criterion["end"])
    currents = reactive_current(
        sag["terminal_voltage"].to_numpy(), sag["reactive_power"].to_numpy()
    )
    return pd.Series(currents, sag["time"] - criterion["start"])


def _reactive_current(path: pd.DataFrame, criterion: Criterion) -> float:
    currents = _in_sag(path, criterion)
    return currents[currents.index >= min(_SETTLING - INSTANT, currents.index.max())].min()


def _response_time(path: pd.DataFrame, criterion: Criterion) -> float:
    reached = _in_sag(path, criterion) >= _NEARLY * criterion["current"]
    return float(reached.idxmax()) if reached.any() else np.inf if len(reached) else np.nan


def _power_recovery_time(path: pd.DataFrame, criterion: Criterion) -> float:
    after, p_ref = _between(path, criterion["start"]), criterion["p_ref"]
    low = after["time"][after["power"] * p_ref < _NEARLY * p_ref * p_ref]
    if not len(low):
        return 0.0
    return np.inf if low.max() == after["time"].max() else low.max() + STEP - criterion["start"]


def _jump_power(path: pd.DataFrame, criterion: Criterion) -> float:
    power = _between(path, criterion["start"], criterion["start"] + JUMP_SPAN + STEP / 2)["power"]
    return ((power - criterion["p_ref"]) * (1 if criterion["rises"] else -1)).max()


def as_inertia(path: pd.DataFrame, criterion: Criterion, power: pd.Series) -> float:
    """The H that would give the energy of `power` over the ramp."""
    start, end = criterion["start"], criterion["end"]
    if end - start < STEP:
        return np.nan
    time = np.r_[start, _between(path, start, end)["time"], end]
    energy = np.trapezoid(np.interp(time, path["time"], power), time)
    return float(-criterion["frequency"] * energy / (2 * criterion["change"]))


def _inertia(path: pd.DataFrame, criterion: Criterion) -> float:
    return as_inertia(path, criterion, path["power"] - criterion["p_ref"])


def _overvoltage(path: pd.DataFrame, criterion: Criterion) -> float:
    return _between(path, criterion["start"] + _LASTING - STEP / 2)["highest_voltage"].max()


FIGURES = {
    "reactive_current": Figure("reactive current (p.u.)", 3, True, _reactive_current),
    "response_time": Figure("response time (s)", 5, False, _response_time),
    "power_recovery_time": Figure("P back after (s)", 10, False, _power_recovery_time),
    "jump_power": Figure("P against the jump (p.u.)", 3, True, _jump_power),
    "inertia": Figure("inertia (s)", 100, True, _inertia),
    "overvoltage": Figure("voltage afterwards (p.u.)", 2, False, _overvoltage),
}
