"""Gymnasium environments for the post-fault recovery of a grid-forming inverter.

Importing this package registers them; `GFMEnv` is their manual.
"""

import gymnasium as _gym

from gfm_env import analysis
from gfm_env._envs.single import GFMEnv
from gfm_env._envs.vector import GFMVectorEnv
from gfm_env._envs.wrappers import SkipIdleSteps
from gfm_env._model.parameters import EPISODE_STEPS as _EPISODE_STEPS
from gfm_env._model.parameters import Converter, Grid, Limits, Reward
from gfm_env._tasks.scenario import Scenario
from gfm_env._tasks.task import TASKS as _TASKS

__all__ = [
    "Converter",
    "GFMEnv",
    "GFMVectorEnv",
    "Grid",
    "Limits",
    "Reward",
    "Scenario",
    "SkipIdleSteps",
    "analysis",
]

for _env_id in _TASKS:
    _gym.register(
        _env_id,
        entry_point="gfm_env:GFMEnv",
        vector_entry_point="gfm_env:GFMVectorEnv",
        max_episode_steps=_EPISODE_STEPS,
        kwargs={"env_id": _env_id},
    )
