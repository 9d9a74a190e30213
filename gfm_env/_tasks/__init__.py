"""What an environment is set to do: the registered tasks and their scenarios."""

from gfm_env._tasks.network import BOLTED, NetworkTask
from gfm_env._tasks.one_converter import (
    AFTERMATH,
    DETAILED_REACTANCES,
    DETAILS,
    OneConverterTask,
    PostFaultTask,
    RideThroughTask,
)
from gfm_env._tasks.registry import TASKS, make_task
from gfm_env._tasks.scenario import (
    MAX_ANGLE,
    MAX_DELTA_OMEGA,
    QUANTITIES,
    NoEquilibriumError,
    Scenario,
    check_seed,
    stream_of,
)
from gfm_env._tasks.task import GROUPS, IMPERFECTIONS, RIDE_THROUGHS, Task

__all__ = [
    "AFTERMATH",
    "BOLTED",
    "DETAILED_REACTANCES",
    "DETAILS",
    "GROUPS",
    "IMPERFECTIONS",
    "MAX_ANGLE",
    "MAX_DELTA_OMEGA",
    "QUANTITIES",
    "RIDE_THROUGHS",
    "TASKS",
    "NetworkTask",
    "NoEquilibriumError",
    "OneConverterTask",
    "PostFaultTask",
    "RideThroughTask",
    "Scenario",
    "Task",
    "check_seed",
    "make_task",
    "stream_of",
]
