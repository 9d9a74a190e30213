"""A Stable-Baselines3 model, built from a recipe."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import stable_baselines3 as sb3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from gfm_agents._policy import conditions
from gfm_experiments._inputs.config import Config, task_of
from gfm_experiments._inputs.suites import FIRST_TRAINING_SEED
from gfm_experiments._system.files import replacing
from gfm_experiments._training.adapter import SB3VecEnv
from gfm_experiments._training.network import Normalise

_ALGORITHMS: dict[str, Any] = {"ppo": sb3.PPO, "sac": sb3.SAC, "td3": sb3.TD3}


class _Episodic(VecEnvWrapper):
    """Scales the reward, and ends the return with the episode.

    The score counts 100 steps and no more, so there is nothing to bootstrap at truncation; with a
    discount factor of 1 the value of a settled converter would drift freely.
    """

    def __init__(self, venv: SB3VecEnv, scale: float) -> None:
        super().__init__(venv)
        self._scale = scale

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        for lane in np.flatnonzero(ended):
            infos[lane]["TimeLimit.truncated"] = False
        return observations, self._scale * rewards, ended, infos


class _BetweenUpdates(BaseCallback):
    def __init__(self, function: Callable[[], None]) -> None:
        super().__init__()
        self._function = function

    def _on_rollout_start(self) -> None:
        self._function()

    def _on_step(self) -> bool:
        return True


def new_model(recipe: dict[str, Any], env_id: str, config: Config) -> BaseAlgorithm:
    """An untrained model."""
    options = dict(recipe["model"])
    rate = options.pop("learning_rate")
    if "action_noise" in recipe:
        options["action_noise"] = NormalActionNoise(np.zeros(2), np.full(2, recipe["action_noise"]))
    model = _ALGORITHMS[recipe["algo"]](
        "MlpPolicy",
        _training_env(recipe, env_id, config),
        learning_rate=lambda remaining: rate * max(remaining, 0.0),
        policy_kwargs={
            "net_arch": recipe["layers"],
            "features_extractor_class": Normalise,
            "features_extractor_kwargs": {"centre": recipe["centre"], "scale": recipe["scale"]},
        },
        seed=recipe["seed"],
        device="cpu",
        **options,
    )
    model.trained_for = conditions(task_of(env_id, config))  # Saved with the model.
    return model


def save_checkpoint(model: Any, folder: Path) -> None:
    """Store all that `load_checkpoint` needs."""
    if hasattr(model, "replay_buffer"):
        with replacing(folder / "replay_buffer.pkl") as draft:
            model.save_replay_buffer(draft)
    with replacing(folder / "checkpoint.zip") as draft:
        model.save(draft)


def load_checkpoint(folder: Path, recipe: dict[str, Any], env_id: str, config: Config) -> Any:
    """The model as it was at its last evaluation."""
    env = _training_env(recipe, env_id, config)
    model = _ALGORITHMS[recipe["algo"]].load(folder / "checkpoint.zip", env, device="cpu")
    if hasattr(model, "replay_buffer"):
        model.load_replay_buffer(folder / "replay_buffer.pkl")
    return model


def learn(model: Any, recipe: dict[str, Any], between_updates: Callable[[], None]) -> None:
    """Train for what remains of the recipe's steps."""
    # Copy i is seeded with seed + i, so runs need seeds far apart, and a resumed run new ones.
    model.env.seed(FIRST_TRAINING_SEED + (recipe["seed"] << 30) + model.num_timesteps)
    remaining = recipe["steps"] - model.num_timesteps
    if remaining > 0:
        model.learn(remaining, _BetweenUpdates(between_updates), reset_num_timesteps=False)


def _training_env(recipe: dict[str, Any], env_id: str, config: Config) -> _Episodic:
    reward = vars(task_of(env_id, config).reward)
    reward = reward | {"failure": min(reward["failure"], recipe["failure_penalty"])}
    kwargs: dict[str, Any] = config.env_kwargs | {"reward": reward}
    env = gym.make_vec(env_id, recipe["envs"], skip_idle=True, **kwargs)
    return _Episodic(SB3VecEnv(env), recipe["reward_scale"])
