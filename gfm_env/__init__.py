"""Gymnasium environments for current-limited grid-forming inverters in grid faults.

Importing this package registers them; `GFMEnv` is their manual.
"""

from typing import TYPE_CHECKING, Any

import gymnasium as _gym

from gfm_env import analysis
from gfm_env._envs.single import GFMEnv
from gfm_env._envs.vector import GFMVectorEnv
from gfm_env._envs.wrappers import SkipIdleSteps
from gfm_env._model.events import Event
from gfm_env._model.parameters import Converter, Grid, Limits, Reward
from gfm_env._tasks.registry import TASKS as _TASKS
from gfm_env._tasks.scenario import Scenario

if TYPE_CHECKING:
    from pettingzoo import ParallelEnv

__all__ = [
    "Converter",
    "Event",
    "GFMEnv",
    "GFMVectorEnv",
    "Grid",
    "Limits",
    "Reward",
    "Scenario",
    "SkipIdleSteps",
    "analysis",
    "parallel_env",
]


def parallel_env(env_id: str = "GFMNetwork9-v0", **kwargs: Any) -> "ParallelEnv":
    """A task as a PettingZoo parallel environment, with one agent a converter.

    It takes the keywords of `gym.make`.

    Examples
    --------
    >>> parallel_env("GFMNetwork9-v0").possible_agents
    ['converter_2', 'converter_3']
    """
    from gfm_env._envs.parallel import GFMParallelEnv

    return GFMParallelEnv(env_id, **kwargs)


for _env_id, _task in _TASKS.items():
    _gym.register(
        _env_id,
        entry_point="gfm_env:GFMEnv",
        vector_entry_point="gfm_env:GFMVectorEnv",
        max_episode_steps=_task.longest_episode,
        kwargs={"env_id": _env_id},
    )
