"""The one episode runner. It knows an environment by its `reset` and `step`."""

import itertools
import math
import time
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from gfm_env import Scenario
from gfm_env._envs import let_run_on, simulator_of
from gfm_env._model import check_number
from gfm_experiments._defaults import DECISION_TIMEOUT
from gfm_experiments._entrants import Entrant
from gfm_experiments._episodes.predictors import for_each_converter, is_for_one_converter, predictor
from gfm_experiments._episodes.record import Episodes
from gfm_experiments._episodes.watchdog import Hang, Watchdog
from gfm_experiments._profiles import profile_of

_BATCH_VALUES = 2**15  # Of one step of a batch, which bounds the memory of its record.


class AgentError(RuntimeError):
    """An agent raised, hung, or returned something that is not an action."""


class _Recording:
    """The innermost wrapper. It starts the scenarios that are due, whatever `reset` is given."""

    env: Any
    due: Sequence[Scenario] = ()
    episodes: Episodes

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        if not self.due:
            raise RuntimeError("the environment was reset in the middle of an episode")
        scenarios, self.due = self.due, ()
        pinned = [one.options for one in scenarios]
        if len(scenarios) == 1:
            result = self.env.reset(seed=scenarios[0].seed, options=pinned[0])
        else:
            options = {
                name: [one.get(name) for one in pinned] for name in {*itertools.chain(*pinned)}
            }
            result = self.env.reset(seed=[one.seed for one in scenarios], options=options)
        simulator = simulator_of(self.env)
        self.episodes = Episodes(simulator, profile_of(simulator.task.env_id))
        return result

    def step(self, action: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """An episode is truncated only once it has its verdict."""
        observation, reward, terminated, truncated, info = self.env.step(action)
        if self.episodes.is_open:
            self.episodes.add()
        return observation, reward, terminated, truncated & (not self.episodes.is_open), info


class _Recorder(_Recording, gym.Wrapper):
    pass


class _VectorRecorder(_Recording, gym.vector.VectorWrapper):
    pass


class Runner:
    """Plays episodes for one entrant. It keeps the agent from one call to the next.

    Attributes
    ----------
    batch : int
        How many episodes `run` takes at once.
    """

    def __init__(self, entrant: Entrant, decision_timeout: float = DECISION_TIMEOUT) -> None:
        self.entrant, self._hang = entrant, ""
        self._watchdog = Watchdog(
            math.inf if entrant.is_builtin() else check_timeout(decision_timeout)
        )
        self._size = 0
        self._predict: Any = None
        self._recorder: Any = None
        self.batch = batch_size(entrant)

    def run(self, scenarios: Sequence[Scenario]) -> Episodes:
        """Play up to `batch` scenarios, each to its verdict."""
        if self._hang:
            raise AgentError(self._hang)
        if len(scenarios) != self._size:
            self._prepare(len(scenarios))
        self._recorder.due, self._step = scenarios, 0
        for space in (self._recorder.action_space, self._env.action_space):
            space.seed(scenarios[0].seed)  # For agents that sample from it.
        try:
            self._watchdog.run(self._play)
        except Hang:
            limit = self._watchdog.limit
            self._hang = (
                f"{self.entrant.name} took more than {limit:g} s for a decision, and was given up. "
                "If it is only slow, raise the decision timeout"
            )
            raise AgentError(self._hang) from None
        except (Exception, SystemExit) as error:
            if self._recorder.due:  # It never started, so the scenario is to blame.
                raise
            cause = f"{type(error).__name__}: {error}"
            raise AgentError(f"{self.entrant.name} failed in step {self._step}: {cause}") from error
        return self._recorder.episodes

    def scores(self, scenarios: Sequence[Scenario]) -> dict[str, np.ndarray]:
        """`Episodes.scores` for any number of scenarios."""
        starts = range(0, len(scenarios), self.batch)
        parts = [self.run(scenarios[k : k + self.batch]).scores() for k in starts]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _play(self) -> None:
        observation, _ = self._env.reset()
        episodes, agent = self._recorder.episodes, self._agent
        simulator, state, fallbacks = episodes.simulator, None, getattr(agent, "fallbacks", 0)
        if self._predict is None:
            self._predict = self._choose_predictor(observation)
        later = np.zeros(self._size, bool)
        while episodes.is_open:
            timed = self._size == 1 and episodes.is_scoring and simulator.has_authority()
            started = self._watchdog.feed()
            action, state = self._predict(
                observation, state, later.copy() if self._step else ~later
            )
            if timed:
                episodes.decision_times.append(time.perf_counter() - started)
            observation = self._env.step(action)[0]
            self._step += 1
        episodes.fallbacks = getattr(agent, "fallbacks", 0) - fallbacks

    def _choose_predictor(self, observation: np.ndarray) -> Any:
        converters, shape = simulator_of(self._env).converters, self._env.action_space.shape or ()
        if converters > 1 and is_for_one_converter(self._agent, observation, shape):
            return for_each_converter(partial(self.entrant.build, self._env), converters)
        return predictor(self._agent)

    def _prepare(self, size: int) -> None:
        with warnings.catch_warnings(action="ignore"):  # They were shown when it was entered.
            env = self.entrant.make_env(size)
            if size > 1:
                let_run_on(env)
            recorder: Any = (_Recorder if size == 1 else _VectorRecorder)(env)
            self._recorder = recorder
            self._env: Any = self.entrant.wrap(recorder)
            self._agent = self.entrant.build(self._env)
        self._predict, self._size = None, size


def check_timeout(seconds: float) -> float:
    """Infinity is no limit."""
    return (
        seconds
        if seconds == math.inf
        else check_number("decision_timeout", seconds, 1e-3, 1e7, hint="in s")
    )


def batch_size(entrant: Entrant) -> int:
    """How many episodes an entrant plays at once."""
    if not entrant.batched:
        return 1
    with warnings.catch_warnings(action="ignore"):
        values = simulator_of(entrant.make_env()).new_outcome().values
    return max(_BATCH_VALUES // len(values), 1)
