"""A Gymnasium vector environment as a Stable-Baselines3 `VecEnv`."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn


class SB3VecEnv(VecEnv):
    """Gives the native vector environment, in any autoreset mode, to Stable-Baselines3.

    A copy whose episode ends is reset in the same step. Its info then holds the
    ``terminal_observation``, and ``TimeLimit.truncated`` tells truncation from failure.

    Examples
    --------
    >>> env = SB3VecEnv(gym.make_vec("GFMPostFault-v0", 64, skip_idle=True))
    >>> env.reset().shape
    (64, 4)
    """

    def __init__(self, env: gym.vector.VectorEnv) -> None:
        if not isinstance(env, gym.vector.VectorEnv):
            raise TypeError(f"expected a vector environment from gym.make_vec, got {env!r}")
        self.env = env
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> np.ndarray:
        """Reset all copies, with what `seed` and `set_options` were given since the last time."""
        seeds: Any = None if self._seeds[0] is None else self._seeds
        names = {name for options in self._options for name in options}
        options = {name: [one.get(name) for one in self._options] for name in names}
        observations, info = self.env.reset(seed=seeds, options=options or None)
        self.reset_infos = self._split(info)
        self._reset_seeds()
        self._reset_options()
        return np.asarray(observations)

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self.env.step(self._actions)
        ended = terminated | truncated
        finals, final_info = info.pop("final_obs", observations), info.pop("final_info", None)
        infos = self._split(info | {"TimeLimit.truncated": truncated & ~terminated})
        if ended.any():
            if self.env.metadata["autoreset_mode"] is AutoresetMode.SAME_STEP:
                starts, ends = self._split(info), self._split(final_info)
            else:
                observations, reset_info = self.env.reset(options={"reset_mask": ended})
                starts, ends = self._split(reset_info), infos
            for lane in np.flatnonzero(ended):
                self.reset_infos[lane] = starts[lane]
                infos[lane] |= ends[lane] | {"terminal_observation": finals[lane].copy()}
        return observations, rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        self.env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """The copies share one object, so each has the same attributes."""
        return [getattr(self.env, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._check_all(indices)
        setattr(self.env, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        self._check_all(indices)
        return [getattr(self.env, method_name)(*args, **kwargs)] * self.num_envs

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def _check_all(self, indices: VecEnvIndices) -> None:
        if len(set(self._get_indices(indices))) != self.num_envs:
            raise ValueError(
                f"the copies share one object, so indices={indices} cannot be honoured"
            )

    def _split(self, info: dict[str, Any]) -> list[dict[str, Any]]:
        """One dict a copy. Gymnasium's `DictInfoToList` takes longer than the step itself."""
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        for key, values in info.items():
            if not key.startswith("_"):
                column: Sequence[Any] = (
                    self._split(values) if isinstance(values, dict) else values.tolist()
                )
                mask = info.get(f"_{key}")
                for lane in range(self.num_envs) if mask is None else np.flatnonzero(mask).tolist():
                    infos[lane][key] = column[lane]
        return infos
