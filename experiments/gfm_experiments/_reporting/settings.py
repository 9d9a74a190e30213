"""The settings of a comparison, in words."""

from typing import Any

import numpy as np
import pandas as pd

from gfm_env._model.sequences import reactance_of
from gfm_env._tasks.network import LEFT_OUT
from gfm_env._tasks.registry import TASKS
from gfm_experiments._inputs.scenario_file import OVERRIDES, flatten

_ALWAYS = {"reactance": "X", "p_ref": "P_0"}


def settings_notes(run: dict[str, Any], episodes: pd.DataFrame) -> list[str]:
    """The limiter, X and P_0, which decide every result, and what else the configuration sets.

    A scenario's own value goes before the configuration's.
    """
    settings, pinned = flatten(run["env_kwargs"]), run.get("pinned", {})
    used, overridden = [f"limiter {_limiters(run['env_id'], settings)}"], []
    if is_network := TASKS[run["env_id"]].plant == "network":
        used.append("X and P_0 from the power flow")
    for name, key in OVERRIDES.items():
        if name not in episodes or (name not in _ALWAYS and key not in settings):
            continue
        values, given, own = episodes[name], settings.pop(key, None), pinned.get(name, 0)
        low, high, label = values.min(), values.max(), _ALWAYS.get(name, key)
        how = "drawn" if not own and name in TASKS[run["env_id"]].drawn else "by scenario"
        used.append(
            f"{label} = {low:g}" if low == high else f"{label} {how}, {low:.3g} to {high:.3g}"
        )
        if given is not None and not np.allclose(values, given):
            overridden.append(key)
    for key in _overridden_grid(run["env_id"], settings, episodes):
        overridden.append(key)
        del settings[key]
    if "x_over_r" in episodes and "grid.x_over_r" not in settings:
        low, high = episodes["x_over_r"].agg(["min", "max"])
        used.append(f"X/R = {low:.3g}" if low == high else f"X/R {low:.3g} to {high:.3g}")
    used += [
        f"{key} = {len(value) if key.endswith(('machines', 'converters')) else value}"
        for key, value in settings.items()
        if key != "converter.limiter"
    ]
    lines = [f"The scenarios override the configuration's {', '.join(overridden)}."]
    return [f"Settings: {'; '.join(used)}.", *lines * bool(overridden), *[LEFT_OUT] * is_network]


def _overridden_grid(env_id: str, settings: dict[str, Any], episodes: pd.DataFrame) -> list[str]:
    """Those of the configuration's SCR and X/R that some scenario did not have."""
    ratios, keys = np.asarray(episodes.get("x_over_r", np.inf), float), []
    if scr := settings.get("grid.scr"):
        coupling = settings.get("converter.coupling", TASKS[env_id].converter.coupling)
        if not np.allclose(episodes["reactance"], reactance_of(scr, coupling, ratios)):
            keys.append("grid.scr")
    if not np.allclose(ratios, settings.get("grid.x_over_r", ratios)):
        keys.append("grid.x_over_r")
    return keys


def _limiters(env_id: str, settings: dict[str, Any]) -> str:
    """Stored settings are read without making their task, as a network's files may be gone."""
    default = (
        "resistive" if settings.get("plant") == "detailed" else TASKS[env_id].converter.limiter
    )
    default = settings.get("converter.limiter", default)
    names = {one.get("limiter", default) for one in settings.get("network.converters") or [{}]}
    return " and ".join(sorted(names))
