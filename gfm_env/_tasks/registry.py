"""The registered tasks, and the keywords of `gym.make` that change them."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from gfm_env._model.checks import check_names
from gfm_env._model.parameters import Converter, Grid, by_reactance
from gfm_env._tasks.network import NetworkTask
from gfm_env._tasks.one_converter import DETAILS, GridSupportTask, PostFaultTask, RideThroughTask
from gfm_env._tasks.task import GROUPS, Task

_FAULTS = {
    "fault_duration": (0.1, 0.75),
    "fault_voltage": (0.05, 0.3),
    "post_fault_voltage": (0.95, 1.05),
}
_MEASURED: dict[str, Any] = {
    "action_delay": 1,
    "observation_noise": 0.01,
    "observes_estimates": True,
}
_WHOLE_EVENT: dict[str, Any] = {
    **_MEASURED,
    "converter": Converter(limiter="inductive"),
    "ride_through": "none",
    "numeric_info": True,
}
_WHOLE_CONVERTER: dict[str, Any] = _WHOLE_EVENT | {
    "converter": Converter(limiter="inductive", voltage_gain=5.86, p_min=-1.1, p_max=1.1)
}
_OPERATING_POINTS = {"reactance": (0.3, 1.0), "p_ref": (0.3, 0.9), "impedance_error": (-0.1, 0.1)}

_TASKS = (
    PostFaultTask(env_id="GFMPostFault-v0", drawn=_FAULTS),
    PostFaultTask(
        env_id="GFMPostFaultWeak-v0",
        grid=Grid(reactance=1.06),
        drawn=_FAULTS | {"fault_duration": (0.1, 0.45), "post_fault_voltage": (0.98, 1.05)},
    ),
    PostFaultTask(
        env_id="GFMPostFaultVaried-v0",
        drawn=_FAULTS
        | {
            "phase_jump": (-math.radians(25), math.radians(25)),
            "reactance": (0.3, 1.06),
            "p_ref": (0.4, 0.9),
            "impedance_error": (-0.1, 0.1),
        },
        **_MEASURED,
    ),
    PostFaultTask(env_id="GFMPostFaultDetailed-v0", plant="detailed", drawn=_FAULTS),
    RideThroughTask(env_id="GFMRideThrough-v0", drawn=_OPERATING_POINTS, **_WHOLE_EVENT),
    GridSupportTask(
        env_id="GFMGridSupport-v0",
        drawn=_OPERATING_POINTS | {"x_over_r": (2.0, 20.0)},
        **_WHOLE_CONVERTER,
    ),
    NetworkTask(
        env_id="GFMNetwork9-v0",
        network={"case": "wscc9"},
        drawn={"fault_duration": (0.1, 0.6)},
        **_WHOLE_EVENT,
    ),
    NetworkTask(
        env_id="GFMNetwork39-v0",
        network={"case": "ieee39"},
        drawn={"fault_duration": (0.1, 0.35)},
        **_WHOLE_EVENT,
    ),
)
TASKS: dict[str, Task] = {task.env_id: task for task in _TASKS}


def make_task(env_id: str, **overrides: Any) -> Task:
    """Apply the keywords of `gym.make` to a registered task.

    A quantity that the caller sets is no longer drawn.
    """
    check_names("environment", [env_id], TASKS)
    task = TASKS[env_id]
    try:
        check_names("keyword argument", overrides, task.keywords)
    except ValueError as error:  # In Python's own words, which clients look for.
        raise TypeError(str(error).replace("unknown", f"{env_id} got an unexpected", 1)) from None
    changes = {name: value for name, value in overrides.items() if value is not None}
    plant = changes.get("plant", task.plant)
    if plant != "detailed" and (given := [name for name in DETAILS if name in changes]):
        raise TypeError(f"{given[0]} belongs to the detailed plant, which {env_id} does not use")
    if changes.get("plant") == "detailed":
        own = _group_values("converter", changes.get("converter", {}))
        changes["converter"] = {"limiter": "resistive", **own}
    if isinstance(task, NetworkTask) and "network" in changes:
        if not isinstance(changes["network"], Mapping):
            raise TypeError(f"network must be a dict, got {changes['network']!r}")
        changes["network"] = {**task.network, **changes["network"]}
    pinned = set(changes)
    for name in GROUPS.keys() & changes.keys():
        values = _group_values(name, changes[name])
        pinned.update(key for key, value in values.items() if value is not None)
        unset = {"reactance": None} if values.get("scr") is not None else {}
        changes[name] = replace(getattr(task, name), **{**unset, **values})
    if "scr" in pinned:
        grid, converter = changes["grid"], changes.get("converter", task.converter)
        changes |= {"scr": grid.scr, "grid": by_reactance(grid, converter)}
        pinned.add("reactance")
    drawn = {name: span for name, span in task.drawn.items() if name not in pinned}
    task = replace(task, **changes, drawn=drawn)
    _say_what_is_assumed(task)
    return task


def _say_what_is_assumed(task: Task) -> None:
    for converter in task.converters:
        if converter.inertia == 0:
            warnings.warn(
                f"inertia = 0 is a pure droop. With power_filter = {converter.power_filter:g} s it "
                f"is simulated as the equivalent inertia H = {converter.swing_inertia:.3g} s",
                stacklevel=3,
            )
    if task.covers_event and task.ride_through == "compensation":
        warnings.warn(
            f"on {task.env_id}, ride_through='compensation' does what 'none' does: agents act "
            "from the start of the event, so compensating is left to the agent 'c'",
            stacklevel=3,
        )


def _group_values(name: str, group: Any) -> Mapping[str, Any]:
    kind = GROUPS[name]
    if isinstance(group, kind):
        return vars(group)
    if not isinstance(group, Mapping):
        raise TypeError(f"{name} must be a {kind.__name__} or a dict of its fields, got {group!r}")
    check_names(f"{name} field", group, [field.name for field in fields(kind)])
    return group
