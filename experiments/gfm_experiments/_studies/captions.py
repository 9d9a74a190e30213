"""What a study says of its task, beside its table and under its figure."""

from gfm_env import Scenario
from gfm_env._tasks.network import LEFT_OUT, NetworkTask
from gfm_env._tasks.task import Task


def what_ran(task: Task, scenario: Scenario | None, fault: bool = False) -> dict[str, str]:
    """The ``attrs`` of a study's table. `scenario` has the values that it does not draw.

    ``about`` has the settings in words and, with `fault`, all of that but its duration.
    """
    return {"env_id": task.env_id, "limiter": task.limiters, "about": _about(task, scenario, fault)}


def _about(task: Task, scenario: Scenario | None, fault: bool) -> str:
    text = f"{task.env_id}: {task.about(scenario).removesuffix('.')}."
    if isinstance(task, NetworkTask):
        if scenario and fault:
            text += f" Three-phase faults through {scenario.fault_reactance:g} p.u."
        return f"{text}\nIt starts from {task.system.power_flow}.\n{LEFT_OUT}"
    if scenario and fault:
        kind = (scenario.fault_type or "three_phase").replace("_", "-").capitalize()
        text += f" {kind} fault at {scenario.fault_voltage:g} p.u., cleared"
        text += f" with a jump of {scenario.phase_jump:g} rad" * bool(scenario.phase_jump)
        text += f" to {scenario.post_fault_voltage:g} p.u."
    return text
