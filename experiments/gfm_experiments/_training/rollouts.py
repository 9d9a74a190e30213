"""The environment as `gfm train` learns from it."""

from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from gfm_env._engine import make_spaces
from gfm_env._envs import simulator_of
from gfm_experiments._inputs import Config, task_of
from gfm_experiments._training.adapter import SharedVecEnv


class Rollouts(SharedVecEnv):
    """Each converter of each copy as an environment of its own, so that all share one policy.

    Idle steps are skipped and the reward is scaled. The return ends with the episode: the score
    counts no further, and without a discount the value of a settled converter would drift freely.
    """

    def __init__(self, recipe: dict[str, Any], env_id: str, config: Config) -> None:
        task = task_of(env_id, config)
        if not task.converters:
            raise ValueError("this network has no converter, so there is nothing to train")
        reward = vars(task.reward) | {
            "failure": min(task.reward.failure, recipe["failure_penalty"])
        }
        kwargs: dict[str, Any] = config.env_kwargs | {"reward": reward, "numeric_info": True}
        copies = max(recipe["envs"] // len(task.converters), 1)
        env = gym.make_vec(env_id, copies, skip_idle=True, autoreset_mode="SameStep", **kwargs)
        self._scale, self._converters = recipe["reward_scale"], simulator_of(env).converters
        super().__init__(env, copies * self._converters, *make_spaces(task, 1))

    def reset(self) -> np.ndarray:
        observations, _ = self.env.reset(seed=self._seeds[0])
        self._reset_seeds()
        return observations.reshape(self.num_envs, -1)

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, _ = self.env.step(
            self._actions.reshape(self.env.num_envs, -1)
        )
        rewards, ended = (one.repeat(self._converters) for one in (rewards, terminated | truncated))
        scaled = (self._scale * rewards).astype(np.float32)
        return observations.reshape(self.num_envs, -1), scaled, ended, [{}] * self.num_envs
