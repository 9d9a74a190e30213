"""A grid code's limits against the kept trajectories: each figure, its limit and its margin.

Figures are taken at the ends of steps. A phasor model says nothing of what is faster than a cycle,
so the instant of a step in the event never counts, and a limit below a cycle gets no verdict.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gfm_env._model.parameters import STEP
from gfm_env._model.support import reactive_current

MET, NOT_MET, NO_VERDICT, NO_ROOM = "met", "not met", "no verdict", "no room"

_SETTLING, _JUMP_SPAN, _LASTING = 0.1, 0.1, 0.5  # s
_NEARLY = 0.9
_INSTANT = 1e-6  # s


class Figure(NamedTuple):
    """`measure` takes an episode's path and the criterion. NaN is for a path that cannot tell."""

    label: str
    is_floor: bool
    measure: Callable[[pd.DataFrame, Mapping[str, Any]], float]


def _between(path: pd.DataFrame, start: float, end: float = np.inf) -> pd.DataFrame:
    return path[(path["time"] > start + _INSTANT) & (path["time"] < end - _INSTANT)]


def _in_sag(path: pd.DataFrame, criterion: Mapping[str, Any]) -> pd.Series:
    """The reactive current, by the time since the sag began."""
    sag = _between(path, criterion["start"], criterion["end"])
    currents = reactive_current(
        sag["terminal_voltage"].to_numpy(), sag["reactive_power"].to_numpy()
    )
    return pd.Series(currents, sag["time"] - criterion["start"])


def _reactive_current(path: pd.DataFrame, criterion: Mapping[str, Any]) -> float:
    currents = _in_sag(path, criterion)
    return currents[currents.index >= min(_SETTLING - _INSTANT, currents.index.max())].min()


def _response_time(path: pd.DataFrame, criterion: Mapping[str, Any]) -> float:
    reached = _in_sag(path, criterion) >= _NEARLY * criterion["current"]
    return float(reached.idxmax()) if reached.any() else np.inf if len(reached) else np.nan


def _power_recovery_time(path: pd.DataFrame, criterion: Mapping[str, Any]) -> float:
    after, p_ref = _between(path, criterion["start"]), criterion["p_ref"]
    low = after["time"][after["power"] * p_ref < _NEARLY * p_ref * p_ref]
    if not len(low):
        return 0.0
    return np.inf if low.max() == after["time"].max() else low.max() + STEP - criterion["start"]


def _jump_power(path: pd.DataFrame, criterion: Mapping[str, Any]) -> float:
    power = _between(path, criterion["start"], criterion["start"] + _JUMP_SPAN + STEP / 2)["power"]
    return ((power - criterion["p_ref"]) * (1 if criterion["rises"] else -1)).max()


def _as_inertia(path: pd.DataFrame, criterion: Mapping[str, Any], power: pd.Series) -> float:
    """The H that would give the energy of `power` over the ramp."""
    start, end = criterion["start"], criterion["end"]
    if end - start < STEP:
        return np.nan
    time = np.r_[start, _between(path, start, end)["time"], end]
    energy = np.trapezoid(np.interp(time, path["time"], power), time)
    return float(-criterion["frequency"] * energy / (2 * criterion["change"]))


def _inertia(path: pd.DataFrame, criterion: Mapping[str, Any]) -> float:
    return _as_inertia(path, criterion, path["power"] - criterion["p_ref"])


def _overvoltage(path: pd.DataFrame, criterion: Mapping[str, Any]) -> float:
    return _between(path, criterion["start"] + _LASTING - STEP / 2)["highest_voltage"].max()


FIGURES = {
    "reactive_current": Figure("reactive current (p.u.)", True, _reactive_current),
    "response_time": Figure("response time (s)", False, _response_time),
    "power_recovery_time": Figure("P back after (s)", False, _power_recovery_time),
    "jump_power": Figure("P against the jump (p.u.)", True, _jump_power),
    "inertia": Figure("inertia (s)", True, _inertia),
    "overvoltage": Figure("voltage afterwards (p.u.)", False, _overvoltage),
}
_COLUMNS = "agent run scenario test figure measured limit margin verdict droop_share".split()  # noqa: SIM905


def margins(
    criteria: Sequence[Mapping[str, Any]], episodes: pd.DataFrame, trajectories: pd.DataFrame
) -> pd.DataFrame:
    """One row for each criterion and episode."""
    keys = ["agent", "run", "scenario"]
    places, rows = trajectories.groupby(keys).indices if criteria else {}, []
    for criterion in criteria:
        own = episodes[episodes["scenario"] == criterion["scenario"]]
        for *key, name, verdict in own[[*keys, "name", "verdict"]].to_numpy():
            path = trajectories.iloc[places.get(tuple(key), [])]
            found = _judge(criterion, path, verdict.startswith("lost"))
            rows.append((*key, name, criterion["figure"], *found))
    return pd.DataFrame(rows, columns=_COLUMNS)


def _judge(criterion: Mapping[str, Any], path: pd.DataFrame, is_lost: bool) -> tuple[Any, ...]:
    name, limit = criterion["figure"], criterion["limit"]
    end = criterion["start"] + _JUMP_SPAN if name == "jump_power" else criterion.get("end", np.inf)
    is_cut = is_lost and path["time"].max() <= end and name != "response_time"
    if is_cut or not len(path):
        return np.nan, limit, np.nan, NOT_MET if is_cut else NO_VERDICT, np.nan
    measured, droop_share = round(FIGURES[name].measure(path, criterion), 9), np.nan
    margin = measured - limit if FIGURES[name].is_floor else limit - measured
    verdict = NO_VERDICT if np.isnan(margin) else MET if margin >= 0 else NOT_MET
    if name.endswith("_time") and limit < max(STEP, 1 / criterion["frequency"]) - _INSTANT:
        margin, verdict = np.nan, NO_VERDICT
    if verdict == NOT_MET and criterion.get("room", np.inf) < limit:
        margin, verdict = np.nan, NO_ROOM
    if name == "inertia":
        droop_share = _as_inertia(path, criterion, -path["delta_omega"] / criterion["droop"])
    return measured, limit, margin, verdict, droop_share


def margin_rows(table: pd.DataFrame, agents: list[str]) -> list[list[str]]:
    """Rows of text: the test, the figure, its limit, and for each agent its worst run's."""
    rows, last = [], None
    for (test, name), own in table.groupby(["test", "figure"], sort=False):
        ranked = own.assign(passes=own["verdict"] != NOT_MET).sort_values(["passes", "margin"])
        worst, figure = ranked.drop_duplicates("agent").set_index("agent"), FIGURES[str(name)]
        limit = f"{'>=' if figure.is_floor else '<='} {own['limit'].iloc[0]:g}"
        cells = [_cell(worst.loc[agent]) for agent in agents]
        rows.append([str(test) * (test != last), figure.label, limit, *cells])
        if name == "inertia":
            shares = [
                "-" if np.isnan(one) else f"{one:z.2f}" for one in worst["droop_share"][agents]
            ]
            rows.append(["", "the droop alone asks for (s)", "", *shares])
        last = test
    return rows


def _cell(row: Any) -> str:
    if np.isnan(row["measured"]):
        return "lost !" if row["verdict"] == NOT_MET else NO_VERDICT
    if np.isinf(row["measured"]) and row["verdict"] == NOT_MET:
        return "never !"
    beside = row["verdict"] if np.isnan(row["margin"]) else f"{row['margin']:+.2f}"
    return f"{row['measured']:z.2f} ({beside})" + " !" * (row["verdict"] == NOT_MET)
