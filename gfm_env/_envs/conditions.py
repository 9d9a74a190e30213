"""The conditions that a policy is trained under, and how they get into a saved model."""

from typing import Any

from gymnasium.spaces import Box

from gfm_env._engine.observations import make_spaces
from gfm_env._tasks.network import NetworkTask
from gfm_env._tasks.task import Task

_LABEL = "gfm_conditions"


def conditions(task: Task) -> dict[str, Any]:
    """The converter, grid, limits and rules of a task. Each is a name, a number or a range."""
    values: dict[str, Any] = {"action_delay": task.action_delay, "ride_through": task.ride_through}
    for group in ("converter", "grid", "limits"):
        for name, value in vars(getattr(task, group)).items():
            if value is not None:
                values[f"{group}.{name}"] = value if isinstance(value, str) else float(value)
    for key in ("converter.p_ref", "grid.reactance", "grid.x_over_r"):
        if (name := key.partition(".")[2]) in task.drawn:
            low, high = task.drawn[name]
            values[key] = [-high if task.covers_event and name == "p_ref" else low, high]
    if isinstance(task, NetworkTask):
        values["network"] = task.system.case.name
        del values["converter.p_ref"], values["grid.reactance"]
        for name in ("inertia", "droop", "i_max", "coupling", "frequency", "limiter"):
            if own := sorted({getattr(converter, name) for converter in task.converters}):
                values[f"converter.{name}"] = " and ".join(own) if name == "limiter" else own
    return values


def labelled_spaces(task: Task, converters: int | None = None) -> tuple[Box, Box]:
    """Spaces that carry the task's `conditions`, for libraries that save spaces with a model."""
    spaces, label = make_spaces(task, converters), conditions(task)
    for space in spaces:
        setattr(space, _LABEL, label)
    return spaces


def label_of(*spaces: Any) -> dict[str, Any]:
    """The `conditions` that some of these spaces carry. A wrapper that makes its own drops them."""
    return next((getattr(space, _LABEL) for space in spaces if hasattr(space, _LABEL)), {})
