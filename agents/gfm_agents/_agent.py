"""What all built-in agents share."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from gfm_env._engine.rules import P_REF, REACTANCE
from gfm_env._engine.simulator import Simulator, make_spaces
from gfm_env._envs.wrappers import simulator_of


def find_simulator(env: Any) -> Simulator:
    """The simulator of a Gymnasium environment, or of the first in a Stable-Baselines3 `VecEnv`."""
    if hasattr(env, "step_async") and hasattr(env, "get_attr"):
        env = env.get_attr("unwrapped", 0)[0]
    return simulator_of(env)


class Agent(ABC):
    """A controller with the `predict` of Stable-Baselines3.

    Attributes
    ----------
    ride_through : str
        The `ride_through` of the environment that the agent is meant for.
    batched : bool
        Whether it is best run on many episodes at once: it has no memory, and no solver.
    """

    ride_through = "frequency_bound"
    batched = True

    def __init__(self, env: Any) -> None:
        simulator = find_simulator(env)
        self._task = simulator.task
        self._told = simulator.estimates
        self._observation_size = make_spaces(self._task)[0].shape[0]

    def predict(
        self,
        observation: Any,
        state: tuple[np.ndarray, ...] | None = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...] | None]:
        """Return the action for one observation, or one each for a batch, and the next `state`."""
        array = np.asarray(observation, np.float64)
        size = self._observation_size
        if array.ndim not in (1, 2) or array.shape[-1] != size:
            raise ValueError(
                f"the observation must have shape ({size},) or (n, {size}), got {array.shape}"
            )
        if not np.isfinite(array).all():
            raise ValueError(f"the observation must be finite, got {array}")
        observations = array.reshape(-1, size)
        self._recall(len(observations), state, episode_start)
        actions = self._act(observations).clip(-1, 1).astype(np.float32)
        return actions if array.ndim == 2 else actions[0], self._remember(actions)

    @abstractmethod
    def _act(self, observations: np.ndarray) -> np.ndarray:
        """One action a row."""

    def _recall(  # noqa: B027
        self, size: int, state: tuple[np.ndarray, ...] | None, episode_start: np.ndarray | None
    ) -> None:
        """Restore the memory of an agent that has one."""

    def _remember(self, actions: np.ndarray) -> tuple[np.ndarray, ...] | None:
        """Update the memory of an agent that has one, and return it."""
        return None

    def _estimates(self, observations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The reactance and P_0 that the agent is told, one of each an observation."""
        if self._task.observes_estimates:
            return observations[:, REACTANCE], observations[:, P_REF]
        reactance, p_ref = self._told()
        if len(reactance) == len(observations):
            return reactance, p_ref
        return np.full(len(observations), reactance[0]), np.full(len(observations), p_ref[0])


def share(value: Any, limit: float) -> Any:
    """A correction as a share of its limit, which may be zero."""
    return value / limit if limit else 0.0 * value
