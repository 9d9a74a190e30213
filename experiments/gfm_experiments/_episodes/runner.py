"""The one episode runner. It knows an environment by its `reset` and `step`."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from gfm_agents._registry import ORACLE
from gfm_env import Scenario
from gfm_env._envs import let_run_on, simulator_of
from gfm_env._model import check_number
from gfm_experiments._defaults import DECISION_TIMEOUT
from gfm_experiments._entrants import Entrant
from gfm_experiments._entrants.lineup import Lineup
from gfm_experiments._entrants.memory import SharedMemoryError
from gfm_experiments._episodes.record import Episodes
from gfm_experiments._episodes.rehearsal import rehearse
from gfm_experiments._episodes.watchdog import Hang, Watchdog
from gfm_experiments._profiles import profile_of

_BATCH_VALUES = 2**15  # Of one step of a batch, which bounds the memory of its record.


class AgentError(RuntimeError):
    """An agent raised, hung, or returned something that is not an action."""


class _Recording:
    """The innermost wrapper. It starts the scenarios that are due, whatever `reset` is given."""

    env: Any
    due: Sequence[Scenario] = ()
    refusal: Exception | None = None
    episodes: Episodes

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        if not self.due:
            raise RuntimeError("the environment was reset in the middle of an episode")
        scenarios, self.due = self.due, ()
        seeds, pinned = [one.seed for one in scenarios], [one.options for one in scenarios]
        options = {name: [one.get(name) for one in pinned] for name in set().union(*pinned)}
        seed, options = (seeds[0], pinned[0]) if len(scenarios) == 1 else (seeds, options)
        try:
            result = self.env.reset(seed=seed, options=options)
        except Exception as error:
            self.refusal = error
            raise
        simulator = simulator_of(self.env)
        self.episodes = Episodes(simulator, profile_of(simulator.task.env_id))
        self._latest = simulator.latest
        return result

    def step(self, action: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """An episode is truncated only once it has its verdict."""
        if self.episodes.simulator.latest is not self._latest:
            raise RuntimeError("it stepped or reset the environment that is being scored")
        observation, reward, terminated, truncated, info = self.env.step(action)
        if self.episodes.is_open:
            self.episodes.add()
        self._latest = self.episodes.simulator.latest
        return observation, reward, terminated, truncated & (not self.episodes.is_open), info


class _Recorder(_Recording, gym.Wrapper):
    pass


class _VectorRecorder(_Recording, gym.vector.VectorWrapper):
    pass


class Runner:
    """Plays episodes for one entrant. It keeps its lineup from one call to the next.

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
        self._scenarios: Sequence[Scenario] = ()
        self._lineup: Lineup | None = None
        self._recorder: Any = None
        self.batch = batch_size(entrant)

    def run(self, scenarios: Sequence[Scenario]) -> Episodes:
        """Play up to `batch` scenarios, each to its verdict."""
        self._attempt(self._play, scenarios)
        return self._recorder.episodes

    def check(self, scenario: Scenario) -> None:
        """Raise now what would make `run` refuse the entrant. Its own errors are left for then."""
        with suppress(AgentError):
            self._attempt(self._field, [scenario])

    def scores(self, scenarios: Sequence[Scenario]) -> dict[str, np.ndarray]:
        """`Episodes.scores` for any number of scenarios."""
        starts = range(0, len(scenarios), self.batch)
        parts = [self.run(scenarios[k : k + self.batch]).scores() for k in starts]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _attempt(self, work: Callable[[], Any], scenarios: Sequence[Scenario]) -> None:
        name = self.entrant.label
        if self._hang:
            raise AgentError(self._hang)
        if len(scenarios) != len(self._scenarios):
            self._prepare(len(scenarios))
        self._scenarios, self._step, self._recorder.refusal = scenarios, 0, None
        try:
            self._watchdog.run(work)
        except Hang:
            self._hang = (
                f"{name} took more than {self._watchdog.limit:g} s for a decision, and was given "
                "up. If it is only slow, raise the decision timeout"
            )
            raise AgentError(self._hang) from None
        except SharedMemoryError:
            raise
        except (Exception, SystemExit) as error:
            if self._recorder.refusal:  # It never started, so the scenario is to blame.
                raise self._recorder.refusal from None
            cause = f"{type(error).__name__}: {error}"
            raise AgentError(f"{name} failed in step {self._step}: {cause}") from error

    def _play(self) -> None:
        lineup = self._field()
        observation = self._start(lineup)
        episodes, before = self._recorder.episodes, _counts(lineup)
        simulator = episodes.simulator
        while episodes.is_open:
            timed = simulator.size == 1 and episodes.is_scoring and simulator.has_authority()
            started = self._watchdog.feed()
            action = lineup.act(observation)
            if timed:
                episodes.decision_times.append(time.perf_counter() - started)
            observation = lineup.step(action)
            self._step += 1
        episodes.conduct = {name: now - before[name] for name, now in _counts(lineup).items()}
        is_privileged = lineup.referee.is_privileged or self.entrant.is_builtin(ORACLE)
        episodes.conduct["privileged"] = is_privileged

    def _field(self) -> Lineup:
        if self._lineup is None:
            self._lineup = rehearse(self.entrant, self._recorder, self._start, self._watchdog.feed)
        return self._lineup

    def _start(self, lineup: Lineup) -> Any:
        self._recorder.due = self._scenarios
        return lineup.reset(self._scenarios[0].seed)

    def _prepare(self, size: int) -> None:
        with warnings.catch_warnings(action="ignore"):  # They were shown when it was entered.
            env = self.entrant.make_env(size)
        if size > 1:
            let_run_on(env)
        self._recorder, self._lineup = (_Recorder if size == 1 else _VectorRecorder)(env), None


def _counts(lineup: Lineup) -> dict[str, Any]:
    """What the agents have counted so far, as the MPC does."""
    names, agents = ("fallbacks", "timeouts"), lineup.agents
    return {name: sum(getattr(agent, name, 0) for agent in agents) for name in names}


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
