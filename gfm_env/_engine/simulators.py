"""The simulator for each kind of task."""

from typing import Any

from gfm_env._engine.network import NetworkSimulator
from gfm_env._engine.post_fault import PostFaultSimulator
from gfm_env._engine.simulator import Simulator
from gfm_env._engine.whole_event import EventSimulator, GridSupportSimulator
from gfm_env._tasks.network import NetworkTask
from gfm_env._tasks.one_converter import GridSupportTask, PostFaultTask, RideThroughTask
from gfm_env._tasks.task import Task

_SIMULATORS: dict[type[Task], Any] = {
    PostFaultTask: PostFaultSimulator,
    RideThroughTask: EventSimulator,
    GridSupportTask: GridSupportSimulator,
    NetworkTask: NetworkSimulator,
}


def new_simulator(task: Task, size: int = 1, episode_steps: int | None = None) -> Simulator:
    """`size` environments of a task, whose episodes may be cut short at `episode_steps`."""
    return _SIMULATORS[type(task)](task, size, episode_steps)
